"""The Poincare ball, stepped along straight lines.

A step v leads along the line x + t v for the hyperbolic length |v|. Unlike a geodesic, the line
does not turn against the coordinates, so L-BFGS pairs stay valid without transport.

The Riemannian gradient vanishes at the boundary whatever the cost, so a long step that lands near
it would look converged. Trial steps are therefore capped at length 1 for each point.
"""

from typing import Any

import numpy as np

from pymanopt_tgp.geometry.base import PlainGeometry
from pymanopt_tgp.support.arrays import cast_like
from pymanopt_tgp.support.returned import to_vector


class BallGeometry(PlainGeometry):
    """A working vector is the native one times the conformal factor."""

    block_axes = (-1,)

    def accepts(self, shape: tuple[int, ...]) -> bool:
        return shape in (self.shape(), (1, *self.shape()))

    def contains(self, point: np.ndarray) -> bool:
        return bool((point * point).sum(axis=-1).max() < 1)

    def make_feasible(self, point: np.ndarray, name: str) -> np.ndarray:
        self.require(self.contains(point), name, "have norm below 1")
        return point

    def tangent(self, point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        return ambient.copy()

    def gradient(self, point: np.ndarray, euclidean_gradient: np.ndarray) -> np.ndarray:
        return euclidean_gradient / self.manifold.conformal_factor(point)

    def move(self, point: np.ndarray, direction: np.ndarray, tau: float) -> np.ndarray | None:
        speed = np.linalg.norm(direction, axis=-1, keepdims=True)
        unit = direction / np.where(speed, -speed, 1)
        along = (point * unit).sum(axis=-1, keepdims=True)
        gap = 1 - (point * point).sum(axis=-1, keepdims=True)
        half_chord = np.sqrt(gap + along * along)
        tanh = np.tanh(tau * speed * half_chord / 2)
        moved = cast_like(point + unit * (gap * tanh / (half_chord + along * tanh)), point)
        return moved if self.contains(moved) else None

    def invalidates_pairs(self, point: np.ndarray, step: np.ndarray, length: float) -> bool:
        return False

    def to_native(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return vector / self.manifold.conformal_factor(point)

    def from_native(self, point: np.ndarray, native: Any, name: str) -> np.ndarray:
        return to_vector(native, point, name) * self.manifold.conformal_factor(point)

    def largest_tau(self, point: np.ndarray, direction: np.ndarray) -> float:
        return float(1 / np.linalg.norm(direction, axis=-1).max())
