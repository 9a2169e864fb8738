"""The Poincare ball, whose boundary attracts long steps and has no gradient to repel them."""

import numpy as np

from pymanopt_tgp.geometry.retracted import RetractedGeometry


class BallGeometry(RetractedGeometry):
    def move(self, point: np.ndarray, direction: np.ndarray, tau: float) -> np.ndarray | None:
        moved = super().move(point, direction, tau)
        return moved if moved is not None and (moved * moved).sum(axis=-1).max() < 1 else None

    def transport(self, source: np.ndarray, target: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """pymanopt has none. This one keeps lengths."""
        factor = self.manifold.conformal_factor
        return vector * (factor(source) / factor(target))

    def largest_tau(self, point: np.ndarray, direction: np.ndarray) -> float:
        scaled = direction * self.manifold.conformal_factor(point)
        return float(1 / np.linalg.norm(scaled, axis=-1).max())
