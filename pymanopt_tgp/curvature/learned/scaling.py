"""The learnt scaling of a whole point, and the test of whether it should be used.

The scaling W is a diagonal or block approximation of the inverse Hessian, fitted to the steps s and
the gradient changes y (see `weights`). A fit of many weights to a few pairs always looks good on
those pairs, even if it is noise, and noise in a preconditioner does harm. So W is validated on each
new pair before it is fitted to that pair, and is used only while it beats the identity there.
"""

import math

from pymanopt_tgp.curvature.learned.factors import weights_of
from pymanopt_tgp.curvature.learned.weights import Weights
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.geometry.frames import StiefelGeometry
from pymanopt_tgp.support.arrays import Point, Vector

# W is used while its `score` is below this. With log(1), weights fitted to noise get used, which
# triples the work of matrix completion. With log(0.7), real gains of 10% are missed.
_USEFUL_SCORE = math.log(0.85)
# The least number of L-BFGS steps from one update to the next.
_PERIOD = 3
# A point with a frame has this longer period if its dimension is below `_SMALL`. That takes 3% more
# steps, but less time.
_SLOW_PERIOD = 7
_SMALL = 1000


class LearnedScaling(Weights):
    """The weights of each factor of the manifold. It must not be applied unless `is_useful`.

    Attributes:
        period: The least number of L-BFGS steps from one update to the next.
    """

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        # On a small point, the weights of a frame take far longer to update than a step does.
        has_frame = any(isinstance(factor, StiefelGeometry) for factor in geometry.factors)
        self.period = _SLOW_PERIOD if has_frame and geometry.manifold.dim < _SMALL else _PERIOD
        self.reset()

    def reset(self) -> None:
        self.score = 0.0
        self._factors: list[Weights] = []

    @property
    def is_useful(self) -> bool:
        return self.score < _USEFUL_SCORE

    def update(self, point: Point, s: Vector, y: Vector, sy: float) -> None:
        split = self._geometry.split
        if self._factors:
            self.validate(point, s, y)
        else:
            self._factors = list(map(weights_of, self._geometry.factors, split(point)))
        for weights, X, S, Y in zip(self._factors, split(point), split(s), split(y), strict=True):
            weights.update(X, S, Y, sy)

    def __call__(self, point: Point, vector: Vector) -> Vector:
        geometry = self._geometry
        if not isinstance(point, list):  # This is a hot path.
            return self._factors[0](point, vector)
        groups = zip(self._factors, geometry.split(point), geometry.split(vector), strict=True)
        return geometry.join([weights(X, V) for weights, X, V in groups])

    def inverse(self, point: Point, vector: Vector) -> Vector:
        geometry = self._geometry
        groups = zip(self._factors, geometry.split(point), geometry.split(vector), strict=True)
        return geometry.join([weights.inverse(X, V) for weights, X, V in groups])


def learned_scaling(geometry: Geometry) -> LearnedScaling | None:
    """None if the manifold is known only through pymanopt's interface."""
    has_coordinates = any(factor.is_plain for factor in geometry.factors)
    return LearnedScaling(geometry) if has_coordinates else None
