"""A JAX cost as it is decorated, against the same cost compiled by hand. Needs JAX."""

import itertools
import multiprocessing
import statistics
import time

import numpy as np
import pymanopt

from benchmarks import families, output
from pymanopt_tgp import TGP_LBFGS, fused_problem, multistart


def short_cost(rng, jax):
    """A joint diagonalization, of six operations."""
    A = np.array([families.gaussian_symmetric(rng, 64) for _ in range(2)])
    return lambda X: -jax.numpy.sum(jax.numpy.sum((A @ X) * X, axis=1) ** 2)


def long_cost(rng, jax):
    """A residual network of 40 layers, unrolled, with an activation that has a custom rule."""
    layers, target = rng.standard_normal((40, 64, 64)) / 80, rng.standard_normal((64, 20))

    def cost(X):
        for W in layers:
            X = X + 0.5 * jax.nn.softplus(W @ X)
        return jax.numpy.sum((X - target) ** 2)

    return cost


COSTS = {"Short": short_cost, "Long": long_cost}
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
    rows, repeats = [], 1 if output.parser(__doc__).parse_args().quick else 3
    # A new process for each time, so that it includes compiling.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for case in itertools.product(COSTS, TASKS):
            tries = [[pool.apply(seconds, (*case, form)) for form in FORMS] for _ in range(repeats)]
            by_hand, *ours = map(statistics.median, zip(*tries, strict=True))
            rows.append([*case, f"{by_hand:.2f}", *(f"{each / by_hand:.2f}" for each in ours)])
    title = "Seconds by hand, with compiling, and the ratios of the decorated cost to that"
    output.print_table(title, ["Cost", "Task", *FORMS], rows)


if __name__ == "__main__":
    main()
