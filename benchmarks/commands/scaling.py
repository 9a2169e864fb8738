"""The solver's own time and memory as the point grows."""

import numpy as np
from pymanopt.manifolds import Stiefel

from benchmarks.measuring import options
from benchmarks.measuring.growth import step_time_and_memory
from benchmarks.measuring.output import print_table
from benchmarks.measuring.resources import limit_threads
from pymanopt_tgp import TGP_A, TGP_LBFGS, fused_problem

COLUMNS = 20
STEPS = 30


def measure(optimizer, rows):
    """Seconds per step outside the user's function, and the peak of memory in bytes."""
    manifold = Stiefel(rows, COLUMNS)
    np.random.seed(0)
    start = manifold.random_point()
    # The function allocates nothing, so all traced memory is the solver's.
    weights = np.outer(np.linspace(1, 100, rows), np.arange(1, COLUMNS + 1))
    buffer = np.empty_like(start)

    def value_and_gradient(X):
        return np.vdot(X, np.multiply(weights, X, out=buffer)) / 2, buffer

    return step_time_and_memory(optimizer, fused_problem(manifold, value_and_gradient), start)


def main(rows=20_000):
    options.parser(__doc__).parse_args()
    limit_threads(1)
    table = []
    for kind in (TGP_LBFGS, TGP_A):
        optimizer = kind(max_iterations=STEPS, verbosity=0)
        (short, small), (long, large) = (measure(optimizer, n) for n in (rows, 10 * rows))
        times = f"{short * 1e3:.1f}", f"{long * 1e3:.1f}", f"{long / short:.1f}"
        copies = large / (10 * rows * COLUMNS * 8)
        table.append([optimizer, *times, f"{large / small:.1f}", f"{copies:.1f}"])
    sizes = [f"ms per step, {n:,} x {COLUMNS}" for n in (rows, 10 * rows)]
    header = ["Optimizer", *sizes, "Time growth", "Memory growth", "Peak, in points"]
    print_table("Scaling", header, table)
