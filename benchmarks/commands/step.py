"""The Python calls and the time of a step of TGP_LBFGS on Stiefel(20, 3), against plain numpy.

Both solvers minimize a Brockett cost with a hand-written gradient, from the same start to 1e-6 of
the first gradient norm. Each figure is that of a whole run, with its set-up, its final test and the
user's functions, divided by its steps. A time is the fastest of 50 runs.

A call is a "call" event of `sys.setprofile`: entering a function that is written in Python, in
numpy and pymanopt too, or resuming a generator. Builtins and other compiled functions do not count.
"""

import sys
import timeit

import numpy as np

from benchmarks.measuring import options
from benchmarks.measuring.output import print_table
from benchmarks.measuring.race import Race
from benchmarks.measuring.resources import limit_threads
from benchmarks.peers import plain_lbfgs
from benchmarks.problems.families import brockett
from pymanopt_tgp import TGP_LBFGS

REPEATS = 50


def python_calls(function):
    events, previous = [], sys.getprofile()
    sys.setprofile(lambda frame, event, argument: events.append(event))
    try:
        function()
    finally:
        sys.setprofile(previous)
    return events.count("call")


def measure(seed):
    """For ours and then for the transcription: steps, and calls and microseconds for each."""
    instance = brockett(np.random.default_rng(seed), 20, 3)
    race = Race(instance, seed)
    optimizer = TGP_LBFGS(min_gradient_norm=race.tolerance, verbosity=0)

    def ours():
        result = optimizer.run(race.problem, initial_point=race.start)
        return result.point, result.iterations

    def plain():
        return plain_lbfgs.minimize(instance.cost, instance.gradient, race.start, race.tolerance)

    solvers = ours, plain
    points, steps = zip(*(solve() for solve in solvers), strict=True)
    if max(np.linalg.norm(race.problem.riemannian_gradient(X)) for X in points) > race.tolerance:
        raise RuntimeError(f"A solver has missed the tolerance with seed {seed}")
    # The solvers take turns, to share any noise.
    times = [[timeit.timeit(solve, number=1) for solve in solvers] for _ in range(REPEATS)]
    calls = list(map(python_calls, solvers))
    return np.array([steps, np.divide(calls, steps), 1e6 * np.min(times, axis=0) / steps]).T


def row(name, figures):
    ratio = figures[0, 2] / figures[1, 2]
    return [name, *(f"{value:.0f}" for value in figures.ravel()), f"{ratio:.2f}"]


def main():
    parser = options.parser(__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(100, 105))
    seeds = parser.parse_args().seeds
    limit_threads(1)
    figures = list(map(measure, seeds))
    rows = [*map(row, seeds, figures), row("Mean", np.mean(figures, axis=0))]
    header = ["Seed", "Steps", "Calls", "Microseconds", "Plain: steps", "Calls", "Microseconds"]
    print_table("A step of TGP_LBFGS, and of the transcription", [*header, "Time ratio"], rows)
