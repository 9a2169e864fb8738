"""The one module that touches pymanopt's private attributes or a backend's values."""

import contextlib
import copy
import importlib
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from autograd.core import make_vjp
from pymanopt import Problem
from pymanopt.manifolds.manifold import Manifold
from pymanopt.optimizers.optimizer import Optimizer

from pymanopt_tgp.arrays import Point, Vector, cast_like, epsilon_of

# Computes the cost at a point, and returns it with a function that finishes the gradient there.
Evaluator = Callable[[Point], tuple[Any, Callable[[], Vector]]]

STOPPING_OPTIONS = (
    "max_time",
    "max_iterations",
    "min_gradient_norm",
    "min_step_size",
    "max_cost_evaluations",
)
_DERIVATIVES = (
    "euclidean_gradient",
    "riemannian_gradient",
    "euclidean_hessian",
    "riemannian_hessian",
)


def options_of(optimizer: Optimizer) -> dict[str, Any]:
    """pymanopt's seven options."""
    names = (*STOPPING_OPTIONS, "verbosity", "log_verbosity")
    return {name: getattr(optimizer, f"_{name}") for name in names}


def silent_copy(optimizer: Optimizer) -> Optimizer:
    """A copy that prints nothing. pymanopt's optimizers keep run state on themselves."""
    duplicate = copy.copy(optimizer)
    duplicate._verbosity = 0
    return duplicate


def point_shape(manifold: Any) -> tuple[int, ...]:
    """The shape of a point of one of pymanopt's embedded manifolds."""
    if hasattr(manifold, "_shape"):
        return tuple(manifold._shape)
    return manifold.zero_vector(None).shape


def subspace_projector(manifold: Any) -> np.ndarray:
    return manifold._subspace_projector


def _is_made_by_problem(function: Callable) -> bool:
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


def wrapped_problem(problem: Problem, wrap: Callable[[str, Callable], Callable]) -> Problem:
    """The same problem, with `wrap(attribute name, function)` for each underlying function."""
    twin = Problem(problem.manifold, problem._original_cost, preconditioner=problem.preconditioner)
    for name in ("cost", *_DERIVATIVES):
        with contextlib.suppress(NotImplementedError):
            if not _is_made_by_problem(function := getattr(problem, name)):
                setattr(twin, f"_{name}", wrap(name, function))
    return twin


def to_arguments(manifold: Manifold, point: Point) -> Sequence[np.ndarray]:
    """The arrays of a point, as the arguments of a decorated function."""
    layout = manifold.point_layout
    if isinstance(layout, int):
        return (point,) if layout == 1 else tuple(point)
    groups = zip(layout, point, strict=True)
    return [array for size, part in groups for array in ([part] if size == 1 else part)]


def from_arguments(manifold: Manifold, arrays: Sequence[np.ndarray]) -> Any:
    """The inverse of `to_arguments`."""
    layout = manifold.point_layout
    if isinstance(layout, int):
        return arrays[0] if layout == 1 else list(arrays)
    if not isinstance(arrays, list | tuple) or len(arrays) != sum(layout):
        raise ValueError(f"The gradient must be a list of {sum(layout)} arrays on {manifold}")
    rest = iter(arrays)
    return [next(rest) if size == 1 else [next(rest) for _ in range(size)] for size in layout]


def _unit(cost: Any) -> Any:
    """The seed of a backward pass, also for a cost of shape (1, 1) or of complex type."""
    return np.array(1.0) if isinstance(cost, float) else np.ones_like(cost)


def _trace_autograd(function: Callable, arguments: Sequence) -> tuple[Any, Callable]:
    if len(arguments) == 1:  # autograd boxes a tuple of arguments at a noticeable cost.
        pullback, value = make_vjp(function, arguments[0])
        return value, lambda: [pullback(_unit(value)).conj()]
    pullback, value = make_vjp(lambda parts: function(*parts), tuple(arguments))
    return value, lambda: [part.conj() for part in pullback(_unit(value))]


def _trace_jax(function: Callable, arguments: Sequence) -> tuple[Any, Callable]:
    value, pullback = importlib.import_module("jax").vjp(function, *arguments)
    return value, lambda: [np.asarray(part).conj() for part in pullback(np.ones_like(value))]


def _trace_pytorch(function: Callable, arguments: Sequence) -> tuple[Any, Callable]:
    torch = importlib.import_module("torch")
    tensors = [torch.from_numpy(argument).requires_grad_() for argument in arguments]
    with torch.enable_grad():
        value = function(*tensors)
        total = value.real.sum()

    def backward() -> list[np.ndarray]:
        parts = torch.autograd.grad(total, tensors, allow_unused=True)
        pairs = zip(parts, arguments, strict=True)
        return [np.zeros_like(like) if part is None else _to_array(part) for part, like in pairs]

    return _to_array(value), backward


_TRACERS = {"Autograd": _trace_autograd, "Jax": _trace_jax, "PyTorch": _trace_pytorch}


def _autodiff_tracer(problem: Problem) -> Callable | None:
    """The backend's forward pass, unless the user has put anything in autodiff's place."""
    cost = problem._original_cost
    tracer = _TRACERS.get(str(cost._backend))
    if tracer is None or has_own_riemannian_gradient(problem):
        return None

    def wraps(wrapper: Callable, inner: Any) -> bool:
        return inspect.unwrap(wrapper, stop=lambda function: function is inner) is inner

    untouched = wraps(problem.cost, cost) and wraps(problem.euclidean_gradient, cost._gradient)
    return tracer if untouched else None


def evaluator_of(problem: Problem) -> Evaluator:
    """The cheapest route to the cost and the gradient, Riemannian if the user gave that.

    A problem can name its own route in the attribute `tgp_evaluator`.
    """
    if hasattr(problem, "tgp_evaluator"):
        return problem.tgp_evaluator
    if tracer := _autodiff_tracer(problem):
        manifold, function = problem.manifold, problem._original_cost._original_function

        def evaluate(point: Point) -> tuple[Any, Callable]:
            value, backward = tracer(function, to_arguments(manifold, point))
            return value, lambda: from_arguments(manifold, backward())

        return evaluate
    cost = problem.cost
    riemannian = has_own_riemannian_gradient(problem)
    gradient = problem.riemannian_gradient if riemannian else euclidean_gradient_of(problem)
    if gradient is None:
        raise ValueError(
            "The problem has no gradient: give Problem a euclidean_gradient or a "
            "riemannian_gradient, or decorate the cost for autograd, JAX or PyTorch"
        )
    return lambda point: (cost(point), lambda: gradient(point))


def _to_array(value: Any) -> np.ndarray:
    if hasattr(value, "detach"):
        value = value.detach().cpu().resolve_conj().resolve_neg().numpy()
    return np.asarray(value)


def to_scalar(value: Any) -> tuple[complex, float]:
    """A backend's cost as a Python number, and the machine epsilon it was computed with."""
    array = _to_array(value)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"The cost must return a real number, but returned {value!r}")
    if array.size != 1:
        raise ValueError(f"The cost must return a real scalar, but returned shape {array.shape}")
    return complex(array.item()), epsilon_of(array.dtype)


def to_vector(value: Any, template: Vector, name: str) -> Vector:
    """What a user's function returned, as arrays of the shapes and types in `template`."""
    if type(value) is type(template) is np.ndarray and value.shape == template.shape:
        # Mixed memory orders would slow every later pass over the array.
        return cast_like(value if value.flags.c_contiguous else value.copy(), template)
    if not isinstance(template, np.ndarray):
        if not isinstance(value, list | tuple) or len(value) != len(template):
            raise ValueError(f"{name} must be a list of {len(template)} arrays, like the point")
        return [to_vector(part, like, name) for part, like in zip(value, template, strict=True)]
    array = _to_array(value)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{name} must be an array of numbers, got {type(value).__name__}")
    if array.shape != template.shape:
        raise ValueError(f"{name} has shape {array.shape}, but {template.shape} is needed")
    return to_vector(array, template, name)
