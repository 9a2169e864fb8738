"""A JAX cost as it is decorated, against the same cost compiled by hand. Needs JAX."""

import itertools
import multiprocessing
import statistics
import time

import numpy as np
import pymanopt

from benchmarks.measuring import options, output
from benchmarks.problems.jax_costs import COSTS
from pymanopt_tgp import TGP_LBFGS, fused_problem, multistart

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


def main():
    rows, repeats = [], 1 if options.parser(__doc__, "quick").parse_args().quick else 3
    # A new process for each time, so that it includes compiling.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for case in itertools.product(COSTS, TASKS):
            tries = [[pool.apply(seconds, (*case, form)) for form in FORMS] for _ in range(repeats)]
            by_hand, *ours = map(statistics.median, zip(*tries, strict=True))
            rows.append([*case, f"{by_hand:.2f}", *(f"{each / by_hand:.2f}" for each in ours)])
    title = "Seconds by hand, with compiling, and the ratios of the decorated cost to that"
    output.print_table(title, ["Cost", "Task", *FORMS], rows)
