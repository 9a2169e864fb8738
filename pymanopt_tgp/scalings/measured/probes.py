"""How the gradient changes when some nodes move and all others stay as they are, bit for bit."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from pymanopt_tgp.evaluation.hessian import ProbeFailed, difference_step, probed_gradient
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.product import ProductGeometry
from pymanopt_tgp.scalings.measured.nodes import Nodes, TangentBlocks
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Vector, flatten, unflatten

# To tell whether a gradient changes, nodes move this much farther than to tell by how much.
_FARTHER = 10.0
# A change must be this many times the noise.
_ROUNDING = 2.0


def as_parts(geometry: Any, value: Vector) -> list:
    return list(value) if isinstance(geometry, ProductGeometry) else [value]


class Probes:
    """At one iterate.

    Attributes:
        basis: The moves of the nodes there.
        gradients: The raw gradient there, by factor.
    """

    def __init__(
        self, objective: Objective, nodes: Nodes, current: Iterate, random: np.random.Generator
    ) -> None:
        self._objective, self._nodes, self._random = objective, nodes, random
        self._is_product = isinstance(objective.geometry, ProductGeometry)
        self.parts = as_parts(objective.geometry, current.point)
        self.basis = nodes.basis(self.parts)
        self._spread = self.basis.T
        per_node = 1 / np.sqrt(nodes.count)
        self._step = 4 * per_node * difference_step(objective, current)
        size = max(current.rounding_scale, objective.geometry.difference_scale(current.point))
        self._last_bits = 4 * per_node * objective.eps * size
        # The iterate's own raw gradient is gone, and no point is evaluated twice.
        self.parts = self._moved(self._uneven(self._last_bits))[1]
        self.gradients = arrays.copied(self._gradients(self.parts))
        self._flat = flatten(self.gradients)

    def _uneven(self, size: float) -> np.ndarray:
        """Weights for the moves, unequal so that the effects of two neighbours do not cancel."""
        return size * self._random.uniform(0.5, 1.5, len(self._nodes.of_move))

    def _gradients(self, parts: list) -> list:
        gradient = probed_gradient(self._objective, parts if self._is_product else parts[0])
        return as_parts(self._objective.geometry, gradient)

    def _moved(self, weights: np.ndarray) -> tuple[list, list]:
        """The vector that these weights of the moves make, and the point that it leads to."""
        vectors = unflatten(self._spread @ weights, self.parts)
        moved = []
        for factor, part, vector in zip(self._nodes.factors, self.parts, vectors, strict=True):
            is_tangent = isinstance(factor, TangentBlocks)
            shift = factor.geometry.embed(part, vector) if is_tangent else vector
            moved.append(np.asarray(part + shift))
        return vectors, moved

    def _change(self, weights: np.ndarray) -> tuple[list, np.ndarray]:
        """That vector, and the flat change of the gradient."""
        vectors, moved = self._moved(weights)
        change = flatten(self._gradients(moved)) - self._flat
        if not np.isfinite(change).all():
            raise ProbeFailed
        return vectors, change

    @functools.cached_property
    def _jiggle(self) -> np.ndarray:
        return self._uneven(_FARTHER * self._step)

    @functools.cached_property
    def _noise(self) -> float:
        """How far the gradient changes with the last bits of the point."""
        return np.abs(self._change(self._uneven(self._last_bits))[1]).max()

    def changed_entries(self, is_moved: np.ndarray) -> np.ndarray:
        """Which entries of the gradient feel the chosen moves."""
        noise = self._noise
        change = np.abs(self._change(self._jiggle * is_moved)[1])
        return change > _ROUNDING * noise

    def changed_nodes(self, is_moved: np.ndarray) -> np.ndarray:
        """Which nodes feel the chosen nodes move. Those count as feeling it."""
        changed = is_moved.copy()
        if not changed.any():
            return changed
        changed[self._nodes.of_entry[self.changed_entries(is_moved[self._nodes.of_move])]] = True
        return changed

    @functools.cached_property
    def _rules(self) -> list[Callable]:
        """Blocks get their Riemannian Hessian. The rows of a frame keep the Euclidean one."""
        groups = zip(self._nodes.factors, self.parts, self.gradients, strict=True)
        return [
            factor.geometry.hessian(part, gradient)
            if isinstance(factor, TangentBlocks) and not self._objective.is_riemannian
            else lambda vector, change: change
            for factor, part, gradient in groups
        ]

    def product(self, is_moved: np.ndarray) -> np.ndarray:
        """The sum of the chosen columns of the Hessian."""
        vectors, change = self._change(self._step * is_moved)
        groups = zip(self._rules, vectors, unflatten(change, self.parts), strict=True)
        return self.basis @ flatten([rule(v, part) for rule, v, part in groups]) / self._step
