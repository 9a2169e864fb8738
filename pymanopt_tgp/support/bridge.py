"""The one module that touches pymanopt's private attributes."""

import contextlib
import copy
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymanopt
from pymanopt import Problem, manifolds
from pymanopt.autodiff import Function
from pymanopt.manifolds import fixed_rank
from pymanopt.manifolds.manifold import Manifold
from pymanopt.optimizers.optimizer import Optimizer

from pymanopt_tgp.support.arrays import Point, Vector

FixedRankPoint = fixed_rank._FixedRankPoint
FixedRankVector = fixed_rank._FixedRankTangentVector
STOPPING_OPTIONS = (
    "max_time",
    "max_iterations",
    "min_gradient_norm",
    "min_step_size",
    "max_cost_evaluations",
)
OPTIONS = (*STOPPING_OPTIONS, "verbosity", "log_verbosity")
_DERIVATIVES = (
    "euclidean_gradient",
    "riemannian_gradient",
    "euclidean_hessian",
    "riemannian_hessian",
)


def options_of(optimizer: Optimizer) -> dict[str, Any]:
    """pymanopt's seven options."""
    return {name: getattr(optimizer, f"_{name}") for name in OPTIONS}


def with_options(optimizer: Optimizer, **options: Any) -> Optimizer:
    """A copy in which some of pymanopt's seven options have other values."""
    duplicate = copy.copy(optimizer)
    for name, value in options.items():
        setattr(duplicate, f"_{name}", value)
    return duplicate


def point_shape(manifold: Any) -> tuple[int, ...]:
    """The shape of a point of one of pymanopt's embedded manifolds."""
    if getattr(manifold, "_shape", ()):  # It is empty on the positive definite manifolds.
        return tuple(manifold._shape)
    if isinstance(manifold, manifolds.Positive):
        return _stacked(manifold, manifold._m, manifold._n)
    if isinstance(manifold, manifolds.PoincareBall):
        return _stacked(manifold, manifold._n)
    return manifold.zero_vector(np.zeros(0)).shape


def _stacked(manifold: Any, *shape: int) -> tuple[int, ...]:
    return shape if manifold._k == 1 else (manifold._k, *shape)


def fixed_rank_sizes(manifold: Any) -> tuple[int, int, int]:
    return manifold._m, manifold._n, manifold._k


def subspace_projector(manifold: Any) -> np.ndarray:
    return manifold._subspace_projector


def _is_made_by_problem(function: Callable) -> bool:
    """Whether `Problem` filled this function in, and the user did not give it."""
    makers = ("Problem.__init__.<locals>", "Problem.riemannian_")
    return inspect.isfunction(function) and function.__qualname__.startswith(makers)


def preconditioner_of(problem: Problem) -> Callable | None:
    """The user's preconditioner, or None for pymanopt's identity."""
    return None if _is_made_by_problem(problem.preconditioner) else problem.preconditioner


def has_own_riemannian_gradient(problem: Problem) -> bool:
    """Whether the user gave the Riemannian gradient. `Problem` fills it in on first use."""
    return not _is_made_by_problem(problem.riemannian_gradient)


def euclidean_gradient_of(problem: Problem) -> Callable[[Point], Vector] | None:
    try:
        return problem.euclidean_gradient
    except NotImplementedError:
        return None


def wrapped_problem(
    problem: Problem, wrap: Callable[[str, Callable], Callable], **replaced: Any
) -> Problem:
    """The same problem, with `wrap(attribute name, function)` for each underlying function.

    `replaced` may give it another `manifold` and `preconditioner`.
    """
    kept = {"manifold": problem.manifold, "preconditioner": problem.preconditioner}
    twin = Problem(cost=problem._original_cost, **(kept | replaced))
    for name in ("cost", *_DERIVATIVES):
        with contextlib.suppress(NotImplementedError):
            if not _is_made_by_problem(function := getattr(problem, name)):
                setattr(twin, f"_{name}", functools.wraps(function)(wrap(name, function)))
    return twin


def with_other_cost(problem: Problem, cost: Callable, gradient: Callable) -> Problem:
    """A problem with the same manifold and preconditioner, from two functions of the point.

    The gradient is Riemannian if the user gave `problem` a Riemannian one, and else Euclidean.
    """
    manifold = problem.manifold
    decorated = pymanopt.function.numpy(manifold)(lambda *a: cost(from_arguments(manifold, a)))
    other = Problem(manifold, decorated, preconditioner=problem.preconditioner)
    kind = "riemannian" if has_own_riemannian_gradient(problem) else "euclidean"
    setattr(other, f"_{kind}_gradient", gradient)
    return other


def to_arguments(manifold: Manifold, point: Point) -> Sequence[np.ndarray]:
    """The arrays of a point, as the arguments of a decorated function."""
    layout = manifold.point_layout
    if isinstance(layout, int):
        return (point,) if layout == 1 else tuple(point)
    if sum(layout) == len(layout):
        return point
    groups = zip(layout, point, strict=True)
    return [array for size, part in groups for array in ([part] if size == 1 else part)]


def from_arguments(
    manifold: Manifold, arrays: Sequence[np.ndarray], name: str = "The gradient"
) -> Any:
    """The inverse of `to_arguments`. An error calls the arrays `name`."""
    layout = manifold.point_layout
    if isinstance(layout, int):
        return arrays[0] if layout == 1 else list(arrays)
    if not isinstance(arrays, list | tuple) or len(arrays) != sum(layout):
        raise ValueError(f"{name} must be a list of {sum(layout)} arrays on {manifold}")
    if len(arrays) == len(layout):
        return list(arrays)
    rest = iter(arrays)
    return [next(rest) if size == 1 else [next(rest) for _ in range(size)] for size in layout]


def undecorated_cost(problem: Problem) -> tuple[str, Callable]:
    """The name of the cost's backend, and the function as the user wrote it."""
    cost = problem._original_cost
    return str(cost._backend), cost._original_function


def decorator_name(function: Callable) -> str | None:
    """The library that pymanopt's decorator on a function is for, or None if it has none."""
    return str(function._backend) if isinstance(function, Function) else None


def undecorated(function: Callable) -> Callable:
    """A function as the user wrote it, whether or not it has one of pymanopt's decorators."""
    return getattr(function, "_original_function", function)


def uses_autodiff(problem: Problem) -> bool:
    """Whether the gradient is autodiff's, with nothing put in its place or the cost's."""
    cost = problem._original_cost
    if has_own_riemannian_gradient(problem) or euclidean_gradient_of(problem) is None:
        return False
    return _wraps(problem.cost, cost) and _wraps(problem.euclidean_gradient, cost._gradient)


def given_hessian(problem: Problem) -> tuple[Callable, bool] | None:
    """The Hessian that the user gave, and whether it is Riemannian."""
    if not _is_made_by_problem(problem.riemannian_hessian):
        return problem.riemannian_hessian, True
    euclidean = problem._euclidean_hessian
    if euclidean is None or _wraps(euclidean, problem._original_cost._hessian):
        return None
    return euclidean, False


def _wraps(wrapper: Callable, inner: Any) -> bool:
    return inspect.unwrap(wrapper, stop=lambda function: function is inner) is inner
