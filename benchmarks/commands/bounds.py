"""Our solvers on a `Box` against SciPy's L-BFGS-B, on CUTEst's problems with bounds only.

All start from the problem's own start, clipped to the bounds. A solver has solved a problem once it
evaluates, within the bounds, a cost within 1e-6 of the lowest that any solver found. Its work until
then is the number of distinct points at which it asked for the cost or the gradient, plus its
Hessian products. Ours run with their defaults. L-BFGS-B runs to a tight tolerance with 10 and with
30 pairs, and gets its better result on each problem.

A second table, which --names selects as "growth", has the time and memory of a step on a string
between two obstacles, with up to a million unknowns.
"""

import numpy as np

from benchmarks.measuring import options, work
from benchmarks.measuring.growth import step_time_and_memory
from benchmarks.measuring.output import print_table
from benchmarks.measuring.resources import limit_threads
from benchmarks.peers import scipy_solvers
from benchmarks.problems.cutest import BOUNDED
from benchmarks.problems.obstacle import between_obstacles

PEERS = {"L-BFGS-B": scipy_solvers.ON_CUTEST["L-BFGS-B"]}
SIZES, STEPS = (10**4, 10**5, 10**6), 20


def print_growth(solvers):
    limit_threads(1)
    rows = []
    for solver in solvers:
        optimizer, previous = work.OURS[solver](max_iterations=STEPS, verbosity=0), None
        for n in SIZES:
            problem, start = between_obstacles(np.random.default_rng(0), n)
            seconds, peak = found = step_time_and_memory(optimizer, problem, start)
            growth = map("{:.1f}".format, np.divide(found, previous)) if previous else ("", "")
            rows.append([solver, f"{n:,}", f"{seconds * 1e3:.2f}", f"{peak / 1e6:.1f}", *growth])
            previous = found
    header = ["Solver", "Unknowns", "ms per step", "Peak (MB)", "Time growth", "Memory growth"]
    print_table(f"The first {STEPS} steps, without the time in the user's function", header, rows)


def main():
    parser = options.parser(__doc__, "names", "jobs", solvers=[*work.OURS, *PEERS], seconds=10)
    parser.set_defaults(solvers=["TGP_LBFGS", *PEERS])
    work.add_selection(parser, BOUNDED)
    arguments = parser.parse_args()
    if [name.lower() for name in arguments.names] != ["growth"]:
        work.race_collection(BOUNDED, PEERS, arguments)
    ours = [solver for solver in arguments.solvers if solver in work.OURS]
    if ours and options.is_named("growth", arguments.names):
        print_growth(ours)
