"""A limited-memory BFGS tangent component."""

from pymanopt_tgp.arrays import Point, Vector
from pymanopt_tgp.directions.learned_scaling import LearnedScaling
from pymanopt_tgp.directions.pairs import AmbientPairs, TransportedPairs
from pymanopt_tgp.directions.tangent import Scale, ScaledGradient
from pymanopt_tgp.geometry.base import Geometry, ProjectedGeometry
from pymanopt_tgp.objective import Iterate
from pymanopt_tgp.steps.curve import Step

# Li and Fukushima's cautious update: the least curvature of a pair, per unit of gradient norm.
_CAUTION = 1e-4
# <s,y>/<y,y> errs on the short side. A factor up to 1.5 saves steps, and one of 2 costs some.
# The retracting baseline keeps the textbook value.
_STRETCH = 1.4


class QuasiNewton(ScaledGradient):
    """The BFGS inverse Hessian times the gradient.

    The first guess of that matrix is a multiple of the user's scaling or, without one, of a
    scaling learnt on the way.
    """

    def __init__(self, geometry: Geometry, scale: Scale | None, memory: int | None) -> None:
        super().__init__(geometry, scale)
        self._memory = memory
        self._pairs: AmbientPairs | TransportedPairs
        self._learns = scale is None and geometry.has_projection
        if scale and isinstance(geometry, ProjectedGeometry):
            # Ambient pairs leave a small normal part, which a user's function must not see.
            self._scale = lambda point, vector: scale(point, geometry.tangent(point, vector))
        self._multiple, self._stretch = 1.0, _STRETCH if geometry.has_projection else 1.0

    def __call__(self, current: Iterate, last: Step | None) -> Vector:
        if last is None:
            self._restart(current)
        else:
            self._learn(last)
        return self._pairs.multiply(current, self._scale, self._multiple)

    def _restart(self, current: Iterate) -> None:
        geometry, point = self._geometry, current.point
        self._pairs = TransportedPairs(geometry, self._memory)  # This also frees an old block.
        if geometry.has_projection:
            self._pairs = AmbientPairs(current.gradient, self._memory)
        if self._learns:
            self._scale, self._learned = None, LearnedScaling(geometry, point)
            self._seen, self._next_lesson = 0, 2
        speed = geometry.norm(point, super().__call__(current, None))
        self._multiple = current.radius / speed if speed else 1.0
        self.gradient_weight = current.radius / current.gradient_norm

    def _learn(self, last: Step) -> None:
        curve, end, inner = last.curve, last.end, self._geometry.inner
        point = end.point
        s, y = curve.displacement(last.tau, end), curve.gradient_change(end)
        sy = inner(point, s, y)
        self._pairs.follow(last)
        least = _CAUTION * end.gradient_norm * last.length * (last.length / end.radius)
        if not (sy > least and curve.stays_near(last.tau, end)):
            self._multiple *= 2 * last.tau  # Without curvature, only the line search guides.
            return
        if self._learns:
            self._update_scaling(point, s, y, sy)
        self._pairs.add(s, y, sy)
        if (yy := inner(point, y, self._scale(point, y) if self._scale else y)) > 0:
            self._multiple = self._stretch * sy / yy
        if curve.has_normal and (yy := inner(point, y, y)) > 0:
            self.gradient_weight = sy / yy

    def _update_scaling(self, point: Point, s: Vector, y: Vector, sy: float) -> None:
        self._seen += 1
        if self._seen == self._next_lesson:
            self._scale = self._learned if self._learned.observe(point, s, y, sy) else None
            # A lesson costs about as much as a step, so they thin out, and faster if of no use.
            self._next_lesson += 3 + self._seen // (10 if self._scale else 3)
