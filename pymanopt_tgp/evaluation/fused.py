"""Problems whose cost and gradient come from one function."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymanopt
from pymanopt import Problem
from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp.evaluation.backends.plain import FusedBackend


def fused_problem(manifold: Manifold, value_and_gradient: Callable, **options: Any) -> Problem:
    """Make an ordinary `Problem` from one function that returns cost and Euclidean gradient.

    Every optimizer, pymanopt's too, then makes one call for the cost and gradient at a point.

    Args:
        manifold: The manifold.
        value_and_gradient: An undecorated function that takes a point as pymanopt's cost
            functions do, so one argument for each factor of a product. It returns
            `(cost, gradient)`; on a product the gradient is a list.
        **options: Passed to `Problem`, such as `euclidean_hessian` or `preconditioner`.
    """
    if not callable(value_and_gradient):
        raise TypeError(f"value_and_gradient must be a function, got {value_and_gradient!r}")
    backend = FusedBackend(manifold, value_and_gradient)
    # Replaced whole and never edited, so that threads can share the problem.
    latest: tuple[list[np.ndarray], Any] = ([], None)

    def remembered(arguments: tuple[np.ndarray, ...]) -> tuple[Any, Any]:
        nonlocal latest
        known, pair = latest
        if not (known and all(map(np.array_equal, known, arguments))):
            pair = backend.pair(*arguments)
            latest = [np.array(argument) for argument in arguments], pair
        return pair

    decorate = pymanopt.function.numpy(manifold)
    problem = Problem(
        manifold,
        decorate(lambda *arguments: remembered(arguments)[0]),
        euclidean_gradient=decorate(lambda *arguments: remembered(arguments)[1]),
        **options,
    )
    problem.tgp_evaluator = backend
    return problem
