"""`multistart` on two workers against one, for runs of about a second each."""

import time

import numpy as np
from joblib.externals.loky import get_reusable_executor
from threadpoolctl import threadpool_limits

from benchmarks.measuring import options, output
from benchmarks.problems import families, hard
from pymanopt_tgp import TGP_LBFGS, multistart

PROBLEMS = {
    "Digits, 64 x 64": (lambda rng: hard.digits(), (), 1e-3),
    "Max-cut, 20 x 2000": (families.max_cut, (2000, 20), 1e-3),
}


def one_round(optimizer, problem, starts):
    seconds = []
    for n_jobs in (1, 2, 2):
        began = time.perf_counter()
        # joblib gives each of two workers one BLAS thread here; the serial run gets as many.
        with threadpool_limits(1):
            multistart(optimizer, problem, starts, seed=0, n_jobs=n_jobs)
        seconds.append(time.perf_counter() - began)
    get_reusable_executor(reuse=True).shutdown()
    return seconds


def main():
    starts, rounds = (4, 1) if options.parser(__doc__, "quick").parse_args().quick else (8, 3)
    rows = []
    for name, (build, size, tolerance) in PROBLEMS.items():
        problem = build(np.random.default_rng(0), *size).problem()
        optimizer = TGP_LBFGS(min_gradient_norm=tolerance, max_iterations=None)
        serial, *parallel = np.array(
            [one_round(optimizer, problem, starts) for _ in range(rounds)]
        ).T
        ratios = (np.percentile(serial / seconds, [50, 0, 100]) for seconds in parallel)
        cells = ("{:.2f} ({:.2f} to {:.2f})".format(*ratio) for ratio in ratios)
        rows.append([name, f"{np.median(serial):.1f}", *cells])
    header = ["Problem", "Seconds on one", "Two, with start-up", "Two, already running"]
    output.print_table(f"Speed-up of {starts} starts: median and range of {rounds}", header, rows)
