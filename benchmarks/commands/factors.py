"""The time of a step on a `Product` of 100 small factors, against the same blocks in a stack."""

import numpy as np
from pymanopt import manifolds

from benchmarks.measuring import options, output
from benchmarks.measuring.resources import limit_threads
from pymanopt_tgp import TGP_LBFGS, fused_problem

COUNT = 100
KINDS = {
    "Stiefel(5, 2)": (manifolds.Stiefel(5, 2), manifolds.Stiefel(5, 2, k=COUNT)),
    "UnitaryGroup(4)": (manifolds.UnitaryGroup(4), manifolds.UnitaryGroup(4, k=COUNT)),
    "Sphere(5)": (manifolds.Sphere(5), manifolds.Elliptope(COUNT, 5)),
}


def seconds_per_step(problem, start):
    result = TGP_LBFGS(max_iterations=60, verbosity=0).run(problem, initial_point=start)
    return result.time / result.iterations


def row(name, factor, stack):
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


def main():
    options.parser(__doc__).parse_args()
    limit_threads(1)
    rows = [row(name, *pair) for name, pair in KINDS.items()]
    header = ["Factor", "Stack", "Product", "Ratio"]
    output.print_table("Microseconds for each step, with the user's function", header, rows)
