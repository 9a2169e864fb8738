"""TGP_LBFGS and TGP_Newton against SciPy's and pymanopt's solvers, on unconstrained CUTEst.

A solver has solved a problem once it evaluates a cost within 1e-6 of the lowest that any solver
found (see `is_within`). Its work until then is the number of distinct points at which it asked for
the cost or the gradient, plus its Hessian products. Ours run with their defaults. Each peer runs to
a tight tolerance with each of a few settings, and gets its best result on each problem.
"""

import argparse
import contextlib
import functools
import math
import time
import warnings
from typing import NamedTuple

import joblib
import scipy.optimize
from pymanopt import manifolds
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from tqdm import tqdm

from benchmarks import cutest_problems
from benchmarks.cutest_problems import HALVES, LIMITS, MAX_SIZE, is_within
from benchmarks.families import Instance
from benchmarks.output import geometric_mean, limit_threads, print_table
from benchmarks.race import BETA_RULES
from pymanopt_tgp import TGP_LBFGS, TGP_Newton

ACCURACY = 1e-6
PEER_TOLERANCE = 1e-10
UNLIMITED = 10**9


class Meter:
    """A problem whose functions count the work, and note it at each new lowest cost."""

    def __init__(self, loaded):
        self.loaded, self.start = loaded, loaded.start.copy()
        self.deadline, self.work, self.records = math.inf, 0, [(0, math.inf)]
        self._seen = set()

    def _check_time(self):
        if time.perf_counter() > self.deadline:
            raise TimeoutError

    def fused(self, x):
        self._check_time()
        cost, gradient = self.loaded.fused(x)
        if (key := hash(x.tobytes())) not in self._seen:
            self._seen.add(key)
            self.work += 1
            if -math.inf < cost < self.records[-1][1]:
                self.records.append((self.work, cost))
        return cost, gradient

    def hessian(self, x, v):
        self._check_time()
        self.work += 1
        return self.loaded.hessian(x, v)

    def problem(self):
        return Instance(
            lambda _: manifolds.Euclidean(self.loaded.size),
            lambda x: self.fused(x)[0],
            lambda x: self.fused(x)[1],
            lambda x, v: self.hessian(x, v),
        ).problem()


def _ours(kind, meter, seconds):
    return kind(max_time=seconds, verbosity=0).run(meter.problem(), initial_point=meter.start)


def _scipy(method, meter, **options):
    scipy.optimize.minimize(
        meter.fused,
        meter.start,
        jac=True,
        hessp=meter.hessian if method == "trust-ncg" else None,
        method=method,
        options={"gtol": PEER_TOLERANCE, "maxiter": UNLIMITED} | options,
    )


def _pymanopt(make, meter, **options):
    optimizer = make(
        min_gradient_norm=PEER_TOLERANCE, min_step_size=1e-15, max_iterations=UNLIMITED, verbosity=0
    )
    optimizer.run(meter.problem(), initial_point=meter.start, **options)


OURS = {kind.__name__: kind for kind in (TGP_LBFGS, TGP_Newton)}
# The default bounds on the trust radius are too small for badly scaled problems.
PEERS = {
    "L-BFGS-B": [
        functools.partial(_scipy, "L-BFGS-B", ftol=0, maxfun=UNLIMITED, maxls=50, maxcor=memory)
        for memory in (10, 30)
    ],
    "trust-ncg": [functools.partial(_scipy, "trust-ncg", max_trust_radius=r) for r in (1e3, 1e12)],
    "ConjugateGradient": [
        functools.partial(_pymanopt, functools.partial(ConjugateGradient, rule))
        for rule in BETA_RULES
    ],
    "TrustRegions": [
        functools.partial(_pymanopt, TrustRegions, **options)
        for options in ({}, {"maxinner": 20 * MAX_SIZE, "Delta_bar": 1e12, "Delta0": 1.0})
    ],
}
SOLVERS = (*OURS, *PEERS)


class Outcome(NamedTuple):
    """`work` is infinite if the problem was not solved. Only our solvers have a `status`."""

    work: float
    cost: float
    status: object


def race(name, solvers=SOLVERS, seconds=2.0):
    """Each solver's `Outcome` on one problem."""
    limit_threads(1)
    loaded = cutest_problems.load(name)
    records, statuses = {solver: [] for solver in solvers}, {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Long trial steps overflow in some costs.
        for solver in solvers:
            if solver in OURS:
                meter = Meter(loaded)
                statuses[solver] = _ours(OURS[solver], meter, seconds).status
                records[solver] += meter.records
            for setting in PEERS.get(solver, []):
                meter = Meter(loaded)
                meter.deadline = time.perf_counter() + seconds
                # SciPy raises ValueError at a value that is not finite.
                with contextlib.suppress(TimeoutError, ArithmeticError, ValueError):
                    setting(meter)
                records[solver] += meter.records
    costs = {solver: min(cost for _, cost in each) for solver, each in records.items()}
    lowest, first = min(costs.values()), loaded.cost(loaded.start)

    def work(solver):
        close = [n for n, cost in records[solver] if is_within(cost, lowest, first, ACCURACY)]
        return min(close, default=math.inf)

    return {s: Outcome(work(s), costs[s], statuses.get(s)) for s in solvers}


def _cell(outcome):
    text = f"({outcome.cost:.6g})" if outcome.work == math.inf else str(outcome.work)
    return text + "*" * (outcome.status in LIMITS)


def _relative_work(races, solver, ours):
    pairs = [(outcomes[solver].work, outcomes[ours].work) for outcomes in races]
    ratios = [theirs / mine for theirs, mine in pairs if max(theirs, mine) < math.inf]
    return f"{geometric_mean(ratios):.2f}" if ratios else ""


def print_summary(title, races, solvers):
    ours = [solver for solver in solvers if solver in OURS]
    rows = [
        [
            solver,
            sum(outcomes[solver].work < math.inf for outcomes in races),
            sum(outcomes[solver].status in LIMITS for outcomes in races) if solver in OURS else "",
            *(_relative_work(races, solver, each) for each in ours),
        ]
        for solver in solvers
    ]
    header = ["Solver", "Solved", "Unfinished", *(f"Work / {each}" for each in ours)]
    print_table(f"{title}: {len(races)} problems", header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    add("--half", choices=HALVES, help="only this half (default: both)")
    add("--sizes", type=int, nargs=2, default=[1, MAX_SIZE], metavar=("SMALLEST", "LARGEST"))
    add("--names", nargs="+", default=[""], help="only problems whose names contain one of these")
    add("--seconds", type=float, default=2, help="the limit on one run (default: 2)")
    add("--jobs", type=int, default=1, help="problems at a time (default: 1)")
    arguments = parser.parse_args()
    solvers, groups = arguments.solvers, {}
    for half in [arguments.half] if arguments.half else HALVES:
        names = cutest_problems.names(half, *arguments.sizes)
        names = [name for name in names if any(part.upper() in name for part in arguments.names)]
        if not names:
            continue
        tasks = (joblib.delayed(race)(name, solvers, arguments.seconds) for name in names)
        finished = joblib.Parallel(arguments.jobs, return_as="generator", batch_size=1)(tasks)
        groups[half] = list(tqdm(finished, total=len(names), disable=None))
        rows = [
            [name, cutest_problems.sizes()[name], *map(_cell, outcomes.values())]
            for name, outcomes in zip(names, groups[half], strict=True)
        ]
        print_table(f"Work until solved: {half}", ["Problem", "Unknowns", *solvers], rows)
    if not groups:
        parser.error("no problem has such a name and size")
    print("\n(x) not solved, and x is its lowest cost; * unfinished: our run ended at a limit")
    print("Work ratios below are geometric means over the problems that both solvers solved.")
    if len(groups) > 1:
        groups["both halves"] = [outcomes for races in groups.values() for outcomes in races]
    for title, races in groups.items():
        print_summary(title.capitalize(), races, solvers)


if __name__ == "__main__":
    main()
