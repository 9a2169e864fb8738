"""An embedded manifold whose nearest-point map P the user has registered.

A step is P(X - tau H). Tangent parts come from the manifold's own `projection` and `embedding`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp.geometry.base import PlainGeometry, read_array
from pymanopt_tgp.geometry.foreign import is_complex
from pymanopt_tgp.geometry.projected import ProjectedGeometry
from pymanopt_tgp.support.arrays import cast_like
from pymanopt_tgp.support.returned import to_vector

NearestPoint = Callable[[Any, np.ndarray], np.ndarray]


class RegisteredGeometry(ProjectedGeometry):
    has_constant_norm = False

    def __init__(
        self, manifold: Manifold, nearest_point: NearestPoint, parent: PlainGeometry | None
    ) -> None:
        super().__init__(manifold)
        if manifold.point_layout != 1:
            raise ValueError(
                f"A registered projection needs single-array points, unlike {manifold}"
            )
        self._nearest_point = nearest_point
        self._parent = parent

    def read(self, given: Any, name: str) -> np.ndarray:
        point = read_array(given, name, np.iscomplexobj(given))
        return read_array(point, name, is_complex(self.manifold, self._parent, point))

    def nearest(self, ambient: np.ndarray) -> np.ndarray | None:
        if not np.isfinite(ambient).all():
            return None
        returned = self._nearest_point(self.manifold, ambient)
        point = to_vector(returned, ambient, "The registered nearest point")
        return point.copy() if np.isfinite(point).all() else None

    def tangent(self, point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        embedded = self.manifold.embedding(point, self.manifold.projection(point, ambient))
        return cast_like(np.array(embedded), point)

    def to_native(self, point: np.ndarray, vector: np.ndarray) -> Any:
        return self.manifold.projection(point, vector)

    def from_native(self, point: np.ndarray, native: Any, name: str) -> np.ndarray:
        return super().from_native(point, self.manifold.embedding(point, native), name)
