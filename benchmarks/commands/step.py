"""What one step costs: on a small point, on large points, and on a product of many factors.

small: TGP_LBFGS on Stiefel(20, 3), against a transcription in plain numpy. Both minimize a Brockett
cost with a hand-written gradient, from the same start to 1e-6 of the first gradient norm. Each
figure is that of a whole run, with its set-up, its final test and the user's functions, divided by
its steps. A time is the fastest of 50 runs. A call is a "call" event of `sys.setprofile`: entering
a function that is written in Python, in numpy and pymanopt too, or resuming a generator.

large: the solver's own time and memory as the point grows tenfold.

factors: a `Product` of 100 small factors, against the same blocks in a stack.
"""

import sys
import timeit

import numpy as np
from pymanopt import manifolds

from benchmarks.measuring import options
from benchmarks.measuring.growth import step_time_and_memory
from benchmarks.measuring.output import print_table
from benchmarks.measuring.race import Race
from benchmarks.measuring.resources import limit_threads
from benchmarks.peers import plain_lbfgs
from benchmarks.problems.families import brockett
from pymanopt_tgp import TGP_A, TGP_LBFGS, fused_problem

REPEATS = 50
COLUMNS = 20
STEPS = 30
COUNT = 100
FACTORS = {
    "Stiefel(5, 2)": (manifolds.Stiefel(5, 2), manifolds.Stiefel(5, 2, k=COUNT)),
    "UnitaryGroup(4)": (manifolds.UnitaryGroup(4), manifolds.UnitaryGroup(4, k=COUNT)),
    "Sphere(5)": (manifolds.Sphere(5), manifolds.Elliptope(COUNT, 5)),
}


def python_calls(function):
    events, previous = [], sys.getprofile()
    sys.setprofile(lambda frame, event, argument: events.append(event))
    try:
        function()
    finally:
        sys.setprofile(previous)
    return events.count("call")


def measure_small(seed):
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


def row_of_small(name, figures):
    ratio = figures[0, 2] / figures[1, 2]
    return [name, *(f"{value:.0f}" for value in figures.ravel()), f"{ratio:.2f}"]


def on_a_small_point(seeds):
    figures = list(map(measure_small, seeds))
    rows = [*map(row_of_small, seeds, figures), row_of_small("Mean", np.mean(figures, axis=0))]
    header = ["Seed", "Steps", "Calls", "Microseconds", "Plain: steps", "Calls", "Microseconds"]
    print_table("A step of TGP_LBFGS, and of the transcription", [*header, "Time ratio"], rows)


def measure_large(optimizer, rows):
    """Seconds per step outside the user's function, and the peak of memory in bytes."""
    manifold = manifolds.Stiefel(rows, COLUMNS)
    np.random.seed(0)
    start = manifold.random_point()
    # The function allocates nothing, so all traced memory is the solver's.
    weights = np.outer(np.linspace(1, 100, rows), np.arange(1, COLUMNS + 1))
    buffer = np.empty_like(start)

    def value_and_gradient(X):
        return np.vdot(X, np.multiply(weights, X, out=buffer)) / 2, buffer

    return step_time_and_memory(optimizer, fused_problem(manifold, value_and_gradient), start)


def on_large_points(rows=20_000):
    table = []
    for kind in (TGP_LBFGS, TGP_A):
        optimizer = kind(max_iterations=STEPS, verbosity=0)
        (short, small), (long, large) = (measure_large(optimizer, n) for n in (rows, 10 * rows))
        times = f"{short * 1e3:.1f}", f"{long * 1e3:.1f}", f"{long / short:.1f}"
        copies = large / (10 * rows * COLUMNS * 8)
        table.append([optimizer, *times, f"{large / small:.1f}", f"{copies:.1f}"])
    sizes = [f"ms per step, {n:,} x {COLUMNS}" for n in (rows, 10 * rows)]
    header = ["Optimizer", *sizes, "Time growth", "Memory growth", "Peak, in points"]
    print_table("Scaling", header, table)


def seconds_per_step(problem, start):
    result = TGP_LBFGS(max_iterations=60, verbosity=0).run(problem, initial_point=start)
    return result.time / result.iterations


def row_of_factor(name, factor, stack):
    """The cost couples all blocks. On the product, the user's function stacks its arguments."""
    A = np.random.default_rng(0).standard_normal((COUNT, COUNT))
    A = A + A.T

    def on_stack(X):
        image = (A @ X.reshape(COUNT, -1)).reshape(X.shape)
        return np.vdot(X, image).real / 2, image

    def on_product(*blocks):
        value, gradient = on_stack(np.array(blocks))
        return value, list(gradient)

    np.random.seed(0)
    start = stack.random_point()
    entries = [
        (fused_problem(stack, on_stack), start),
        (fused_problem(manifolds.Product([factor] * COUNT), on_product), list(start)),
    ]
    stacked, apart = np.min([[seconds_per_step(*each) for each in entries] for _ in range(9)], 0)
    return [name, f"{stacked * 1e6:.0f}", f"{apart * 1e6:.0f}", f"{apart / stacked:.2f}"]


def on_many_factors():
    rows = [row_of_factor(name, *pair) for name, pair in FACTORS.items()]
    header = ["Factor", "Stack", "Product", "Ratio"]
    print_table("Microseconds for each step, with the user's function", header, rows)


def main():
    parser = options.parser(__doc__)
    add = parser.add_argument
    add("--cases", nargs="+", choices=["small", "large", "factors"], default=["small"])
    add("--seeds", type=int, nargs="+", default=range(100, 105), help="for the small point")
    arguments = parser.parse_args()
    limit_threads(1)
    if "small" in arguments.cases:
        on_a_small_point(arguments.seeds)
    if "large" in arguments.cases:
        on_large_points()
    if "factors" in arguments.cases:
        on_many_factors()
