"""The tangent component of H: the gradient, through the user's scaling."""

from collections.abc import Callable

import numpy as np

from pymanopt_tgp.arrays import Point, Vector, map_leaves
from pymanopt_tgp.directions.scalings import Scaling
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.objective import Iterate
from pymanopt_tgp.steps.curve import Step

Scale = Callable[[Point, Vector], Vector]


def bind_scaling(hook: Callable | None, geometry: Geometry) -> Scale | None:
    """Make a scaling act on the run's vectors. Users write theirs in pymanopt's coordinates."""
    if hook is None:
        return None
    if isinstance(hook, Scaling):
        hook.check_geometry(geometry)
        if geometry.has_projection:
            return hook

    def scale(point: Point, vector: Vector) -> Vector:
        native = map_leaves(np.array, geometry.to_native(point, vector))  # The hook may edit it.
        return geometry.from_native(point, hook(point, native), "The scaling's result")

    return scale


class ScaledGradient:
    """L grad f R.

    Attributes:
        gradient_weight: What a unit of gradient weighs in the result.
    """

    gradient_weight = 1.0

    def __init__(self, geometry: Geometry, scale: Scale | None) -> None:
        self._geometry, self._scale = geometry, scale

    def __call__(self, current: Iterate, last: Step | None) -> Vector:
        """The component at `current`, which `last` led to (None at a fresh start)."""
        return self._scale(current.point, current.gradient) if self._scale else current.gradient
