"""A JAX cost as it is decorated, against the same cost compiled by hand. Needs JAX.

A second table times a loop that makes a small problem for each data set, against `jit=False`.
"""

import itertools
import multiprocessing
import statistics
import time

import numpy as np
import pymanopt

from benchmarks.measuring import options, output
from benchmarks.problems.jax_costs import COSTS, FITS
from pymanopt_tgp import TGP_LBFGS, TGP_Newton, fused_problem, multistart

TASKS = {
    "One run of up to 3,000 steps": lambda problem, jit: TGP_LBFGS(
        scaling=lambda X, V: V,
        min_gradient_norm=0,
        max_iterations=3000,
        verbosity=0,
        seed=0,
        jit=jit,
    ).run(problem),
    "One run to convergence": lambda problem, jit: TGP_LBFGS(verbosity=0, seed=0, jit=jit).run(
        problem
    ),
    "multistart, 12 starts": lambda problem, jit: multistart(
        TGP_LBFGS(jit=jit), problem, 12, seed=0, progress=False
    ),
}
FORMS = ("By hand", "Default", "jit=True")
DATA_SETS = 11


def seconds(cost_name, task, form):
    import jax

    manifold = pymanopt.manifolds.Stiefel(64, 20)
    cost = COSTS[cost_name](np.random.default_rng(0), jax)
    jax.numpy.zeros(1)  # JAX's own start-up is in none of the times.
    start = time.perf_counter()
    if form == "By hand":
        problem = fused_problem(manifold, jax.jit(jax.value_and_grad(cost)))
    else:
        problem = pymanopt.Problem(manifold, pymanopt.function.jax(manifold)(cost))
    TASKS[task](problem, True if form == "jit=True" else None)
    return time.perf_counter() - start


def seconds_for_data_sets(fit, solver, jit):
    """The time for the first data set, and the mean for the later ones."""
    import jax

    jax.numpy.zeros(1)
    times = []
    for seed in range(DATA_SETS):
        manifold, cost = FITS[fit](np.random.default_rng(seed), jax)
        start = time.perf_counter()
        problem = pymanopt.Problem(manifold, pymanopt.function.jax(manifold)(cost))
        result = solver(verbosity=0, seed=seed, jit=jit).run(problem)
        times.append(time.perf_counter() - start)
        if not result.converged:
            raise RuntimeError(result.stopping_criterion)
    return times[0], statistics.mean(times[1:])


def print_tasks(pool, repeats):
    rows = []
    for case in itertools.product(COSTS, TASKS):
        tries = [[pool.apply(seconds, (*case, form)) for form in FORMS] for _ in range(repeats)]
        by_hand, *ours = map(statistics.median, zip(*tries, strict=True))
        rows.append([*case, f"{by_hand:.2f}", *(f"{each / by_hand:.2f}" for each in ours)])
    title = "Seconds by hand, with compiling, and the ratios of the decorated cost to that"
    output.print_table(title, ["Cost", "Task", *FORMS], rows)


def print_loops(pool):
    rows = []
    for fit, solver in itertools.product(FITS, (TGP_LBFGS, TGP_Newton)):
        _, uncompiled = pool.apply(seconds_for_data_sets, (fit, solver, False))
        first, later = pool.apply(seconds_for_data_sets, (fit, solver, None))
        times = (f"{1000 * each:.0f}" for each in (first, later, uncompiled))
        rows.append([fit, solver.__name__, *times, f"{later / uncompiled:.2f}"])
    header = ["Fit", "Solver", "First", "Later", "Later, jit=False", "Ratio"]
    output.print_table("Milliseconds for each data set, with a new problem for each", header, rows)


def main():
    parser = options.parser(__doc__, "quick")
    parser.add_argument("--loops", action="store_true", help="only the loops over data sets")
    arguments = parser.parse_args()
    # A new process for each time, so that it includes compiling.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        if not arguments.loops:
            print_tasks(pool, repeats=1 if arguments.quick else 3)
        print_loops(pool)
