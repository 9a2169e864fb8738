"""A JAX cost as it is decorated, against the same cost compiled by hand. Needs JAX."""

import multiprocessing
import statistics
import time

import numpy as np
import pymanopt

from benchmarks import families, output
from pymanopt_tgp import TGP_LBFGS, fused_problem, multistart

TASKS = {
    "One run of 3,000 steps": lambda problem: TGP_LBFGS(
        scaling=lambda X, V: V, min_gradient_norm=0, max_iterations=3000, verbosity=0, seed=0
    ).run(problem),
    "One run to convergence": lambda problem: TGP_LBFGS(verbosity=0, seed=0).run(problem),
    "multistart, 12 starts": lambda problem: multistart(
        TGP_LBFGS(), problem, 12, seed=0, progress=False
    ),
}


def seconds(task, by_hand):
    import jax

    rng, manifold = np.random.default_rng(0), pymanopt.manifolds.Stiefel(64, 20)
    A = np.array([families.gaussian_symmetric(rng, 64) for _ in range(2)])

    def cost(X):
        return -jax.numpy.sum(jax.numpy.sum((A @ X) * X, axis=1) ** 2)

    jax.numpy.zeros(1)  # JAX's own start-up is in neither time.
    start = time.perf_counter()
    if by_hand:
        TASKS[task](fused_problem(manifold, jax.jit(jax.value_and_grad(cost))))
    else:
        TASKS[task](pymanopt.Problem(manifold, pymanopt.function.jax(manifold)(cost)))
    return time.perf_counter() - start


def main():
    rows = []
    # A new process for each time, so that it includes compiling.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for task in TASKS:
            tries = [
                [pool.apply(seconds, (task, hand)) for hand in (False, True)] for _ in range(3)
            ]
            ours, theirs = map(statistics.median, zip(*tries, strict=True))
            rows.append([task, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}"])
    output.print_table("Seconds, with compiling", ["Task", "Decorated", "By hand", "Ratio"], rows)


if __name__ == "__main__":
    main()
