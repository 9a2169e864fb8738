"""Lists the benchmarks, or runs one: `python -m benchmarks [NAME [OPTIONS]]`."""

import importlib
import sys
from typing import NamedTuple


class Command(NamedTuple):
    """`duration` is with the default options on one core, once CUTEst's cache is filled."""

    subject: str
    extra: str
    duration: str
    files: str = ""


COMMANDS = {
    "quick": Command("Six problems against pymanopt", "", "30 s"),
    "speed": Command("All families against pymanopt", "benchmark", "20 min", "--g2o"),
    "step": Command("One step: small, large, or on many factors", "benchmark", "10 s"),
    "specialists": Command("Stiefel families against pystop and smopt", "specialists", "1 min"),
    "nist": Command("NIST's regressions against SciPy", "benchmark", "1 min", "--nist"),
    "terms": Command(
        "Sparse least squares against GTSAM and SciPy", "gtsam", "3 min", "--g2o --bal"
    ),
    "covariance": Command("Error bars of many fits, and against GTSAM", "gtsam", "2 min", "--g2o"),
    "cutest": Command("Unconstrained CUTEst against SciPy and pymanopt", "cutest", "10 min"),
    "bounds": Command("CUTEst with bounds against L-BFGS-B, and growth", "cutest", "1 min"),
    "verdicts": Command("False convergence on small CUTEst problems", "cutest", "2 min"),
    "units": Command("Unknowns in random units, and NIST's fits", "cutest", "3 min", "--nist"),
    "counts": Command(
        "Evaluations and statuses, to compare two versions", "benchmark,cutest", "5 min"
    ),
    "hock_schittkowski": Command("Small constrained problems against SciPy", "cutest", "2 min"),
    "constrained": Command(
        "Constraints against Ipopt, SCS and SciPy", "constrained", "3 min", "--sdpa"
    ),
    "unscaled": Command("Work with and without preconditioners", "benchmark,cutest", "1 h"),
    "compiled": Command("A JAX cost against one compiled by hand", "cutest", "8 min"),
    "parallel": Command("multistart on two workers against one", "benchmark", "2 min"),
    "screening": Command("multistart with keep against other restarts", "benchmark", "15 min"),
    "minima": Command("explore against restarts and the paper's shift", "", "15 min"),
    "paper": Command("The paper's tables and sweeps", "plot", "20 min"),
}
# The names of earlier releases, and the command lines that they stand for.
ALIASES = {
    "overhead": ["unscaled", "--kinds", "unfactorable", "--solvers", "TGP_LBFGS", "--starts", "1"],
    "large": ["terms", "--parts", "lbfgs", "lbfgs_growth"],
    "scaling": ["step", "--cases", "large"],
    "factors": ["step", "--cases", "factors"],
}
USAGE = """
Run one with `python -m benchmarks NAME`, and add --help for its method and options.
Install an extra with `pip install ".[EXTRA]"`. The files are optional, and you supply them.
Times are rough, and for one core. The first use of each CUTEst collection takes a few minutes more,
to fill the cache in build/cutest, or in the folder CUTEST_CACHE."""


def listing():
    rows = [("Name", "Measures", "Extra", "Time", "Files")]
    rows += [(name, *command) for name, command in COMMANDS.items()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows] + [USAGE])


def main():
    given, *rest = sys.argv[1:] or ["--help"]
    name, *options = *ALIASES.get(given, [given]), *rest
    if name in ("-h", "--help"):
        print(listing())
        return
    if name not in COMMANDS:
        sys.exit(f"There is no benchmark {name!r}.\n\n{listing()}")
    sys.argv = [f"python -m benchmarks {name}", *options]
    try:
        importlib.import_module(f"benchmarks.commands.{name}").main()
    except ModuleNotFoundError as error:
        if not (extra := COMMANDS[name].extra):
            raise
        sys.exit(f'{error}. Install what {name} needs with: pip install ".[{extra}]"')


if __name__ == "__main__":
    main()
