"""How the gradient changes when some nodes move and all others stay as they are, bit for bit."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from pymanopt_tgp.evaluation.hessian import ProbeFailed, difference_step, probed_gradient
from pymanopt_tgp.evaluation.objective import Iterate, Objective
from pymanopt_tgp.geometry.product import ProductGeometry
from pymanopt_tgp.scalings.measured.nodes import Nodes, TangentBlocks
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Vector, flatten, unflatten

# To tell whether a gradient changes, nodes move this much farther than to tell by how much.
_FARTHER = 10.0
# A smaller change is rounding: as a multiple of eps times the gradient, or of eps^(1/2) times
# the largest change.
_ROUNDING = 8.0
_WEAK = 0.1


def as_parts(geometry: Any, value: Vector) -> list:
    return list(value) if isinstance(geometry, ProductGeometry) else [value]


class Probes:
    """At one iterate.

    Attributes:
        basis: The moves of the nodes there.
        gradients: The raw gradient there, by factor.
    """

    def __init__(self, objective: Objective, nodes: Nodes, current: Iterate) -> None:
        self._objective, self._nodes = objective, nodes
        self._is_product = isinstance(objective.geometry, ProductGeometry)
        self.parts = as_parts(objective.geometry, current.point)
        self.basis = nodes.basis(self.parts)
        self._spread = self.basis.T
        self.gradients = arrays.copied(self._gradients(self.parts))
        self._flat = flatten(self.gradients)
        self._step = 4 * difference_step(objective, current) / np.sqrt(nodes.count)
        self._random = np.random.default_rng(0)

    def _gradients(self, parts: list) -> list:
        gradient = probed_gradient(self._objective, parts if self._is_product else parts[0])
        return as_parts(self._objective.geometry, gradient)

    def _change(self, moves: np.ndarray) -> tuple[list, np.ndarray]:
        """The vector that these weights of the moves make, and the flat change of the gradient."""
        vectors = unflatten(self._spread @ moves, self.parts)
        moved = []
        for factor, part, vector in zip(self._nodes.factors, self.parts, vectors, strict=True):
            is_tangent = isinstance(factor, TangentBlocks)
            shift = factor.geometry.embed(part, vector) if is_tangent else vector
            moved.append(np.asarray(part + shift))
        change = flatten(self._gradients(moved)) - self._flat
        if not np.isfinite(change).all():
            raise ProbeFailed
        return vectors, change

    @functools.cached_property
    def _jiggle(self) -> np.ndarray:
        """Unequal, so that the effects of two neighbours do not cancel."""
        return _FARTHER * self._step * self._random.uniform(0.5, 1.5, len(self._nodes.of_move))

    @functools.cached_property
    def _floor(self) -> np.ndarray:
        """Includes what a second call at the same point changes."""
        repeated = np.abs(flatten(self._gradients(self.parts)) - self._flat).max()
        return _ROUNDING * (self._objective.eps * np.abs(self._flat) + repeated)

    def changed_entries(self, is_moved: np.ndarray) -> np.ndarray:
        """Which entries of the gradient feel the chosen moves."""
        floor = self._floor
        change = np.abs(self._change(self._jiggle * is_moved)[1])
        return change > floor + _WEAK * self._objective.eps**0.5 * change.max()

    def changed_nodes(self, is_moved: np.ndarray) -> np.ndarray:
        """Which nodes feel the chosen nodes move. Those count as feeling it."""
        changed = is_moved.copy()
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
