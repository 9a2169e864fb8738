"""A cost for JAX or PyTorch at many points in one call, by that library's `vmap`.

Points and gradients have one more leading axis. The gradients are that of the sum of the costs.
The points go in chunks, since a call keeps the intermediate arrays of all its points.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pymanopt import Problem

from pymanopt_tgp.evaluation.backends.base import Backend, Evaluation
from pymanopt_tgp.support import arrays, bridge
from pymanopt_tgp.support.arrays import Point

# The entries of all intermediate arrays of one chunk, unless a single point has more.
_CHUNK_ENTRIES = 2**21
# JAX compiles for one number of points, so smaller chunks are padded. A compiled call has so little
# overhead that larger chunks would gain less than the padding wastes.
_COMPILED_POINTS = 32


class Together(NamedTuple):
    """A function that evaluates many points, and the most points that one call should get."""

    function: Callable[[Point], Evaluation]
    size: int


def has_vmap(problem: Problem) -> bool:
    """Whether JAX or PyTorch computes the gradient."""
    library, _ = bridge.undecorated_cost(problem)
    return library in ("Jax", "PyTorch") and bridge.uses_autodiff(problem)


def vectorized(
    problem: Problem, backend: Backend, template: list, is_vectorized: bool, jit: bool | None
) -> Together:
    """This, or the function's first call, raises an error if the library cannot vectorize the cost.

    Args:
        problem: A problem that `has_vmap`.
        backend: Its backend.
        template: The cost's arguments for one point.
        is_vectorized: Whether the cost takes many points as it is, and so needs no `vmap`.
        jit: The optimizer's option of that name.
    """
    library, cost = bridge.undecorated_cost(problem)
    if library == "Jax":
        return _for_jax(backend, cost, template, is_vectorized, jit)
    return _for_pytorch(backend, cost, template, is_vectorized)


def _for_jax(
    backend: Any, cost: Callable, template: Sequence, is_vectorized: bool, jit: bool | None
) -> Together:
    import jax

    from pymanopt_tgp.evaluation.backends.jax_leaks import refusing_leaks

    size = _COMPILED_POINTS
    if not is_vectorized:
        with refusing_leaks(cost), jax.ensure_compile_time_eval():
            traced = jax.make_jaxpr(lambda *a: cost(*a))(*template)
        results = (each.aval for equation in traced.eqns for each in equation.outvars)
        size = min(size, _points_in_chunk(sum(math.prod(each.shape) for each in results)))
    name = f"cost of {size} points, {'as given' if is_vectorized else 'by vmap'}"
    many = backend.for_function(cost if is_vectorized else jax.vmap(cost), name)
    # One trace is enough: screening compares it with single calls, and gives no verdict.
    many.begin(jit is not False)

    def evaluate(points: Point) -> Evaluation:
        count = len(next(arrays.leaves(points)))
        if count < size:
            padded = np.arange(size) % count
            points = arrays.map_leaves(lambda stack: stack[padded], points)
        values, gradient = many(points)
        found = arrays.map_leaves(lambda stack: stack[:count], gradient())
        return Evaluation(np.ravel(values)[:count], lambda: found)

    return Together(evaluate, size)


def _for_pytorch(backend: Any, cost: Callable, template: Sequence, is_vectorized: bool) -> Together:
    import torch

    entries = 0

    def count(saved: Any) -> Any:
        nonlocal entries
        entries += saved.numel() if saved.requires_grad else 0
        return saved.detach()

    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(count, lambda saved: saved):
        cost(*(torch.tensor(array, requires_grad=True) for array in template))
    many = backend.for_function(cost if is_vectorized else torch.vmap(cost), "cost of many points")

    def evaluate(points: Point) -> Evaluation:
        with warnings.catch_warnings():  # PyTorch then loops over the points for one operation.
            warnings.filterwarnings("ignore", "There is a performance drop")
            return many(points)

    return Together(evaluate, _points_in_chunk(entries))


def _points_in_chunk(entries: int) -> int:
    return max(_CHUNK_ENTRIES // max(entries, 1), 1)
