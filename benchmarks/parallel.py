"""`multistart` on two workers against one, for runs of about a second each."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import families, output
from pymanopt_tgp import TGP_LBFGS, multistart


def main():
    starts = 4 if output.parser(__doc__).parse_args().quick else 16
    problem = families.max_cut(np.random.default_rng(0), 4500, 30).problem()
    rows, serial = [], None
    for label, n_jobs in [("1", 1), ("2, with start-up", 2), ("2, already running", 2)]:
        began = time.perf_counter()
        # joblib gives each of its workers one BLAS thread; the serial run gets as many.
        with threadpool_limits(1):
            multistart(TGP_LBFGS(min_gradient_norm=1e-3), problem, starts, seed=0, n_jobs=n_jobs)
        seconds = time.perf_counter() - began
        serial = serial or seconds
        rows.append([label, f"{seconds:.1f}", f"{serial / seconds:.2f}"])
    output.print_table(f"{starts} starts of max-cut", ["Workers", "Seconds", "Speed-up"], rows)


if __name__ == "__main__":
    main()
