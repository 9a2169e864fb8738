"""A limited-memory BFGS tangent component."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pymanopt_tgp.directions.adaptive import AdaptiveState
from pymanopt_tgp.directions.base import Direction, DirectionState, PreconditionedState
from pymanopt_tgp.directions.newton import Newton, NewtonState
from pymanopt_tgp.directions.pairs import AmbientPairs, TransportedPairs
from pymanopt_tgp.evaluation.hessian import DIFFERENCES, Hessians, given
from pymanopt_tgp.evaluation.initial_step import step_scale
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.scalings.given import Scale, bind_scaling
from pymanopt_tgp.scalings.learned import LearnedScaling, can_learn
from pymanopt_tgp.steps.curve import SearchDirection, Step
from pymanopt_tgp.support.arrays import Point, Vector

# Li and Fukushima's cautious update: the least curvature of a pair, per unit of gradient norm.
_CAUTION = 1e-4
# <s,y>/<y,y> errs on the short side. A factor up to 1.5 saves steps, and one of 2 costs some.
# The retracting baseline keeps the textbook value.
_STRETCH = 1.4
# Learnt weights are used if they would shrink the spread of the curvature at least to this share.
_WORTHWHILE = 0.85


@dataclass(frozen=True)
class QuasiNewton(Direction):
    """The BFGS inverse Hessian times the gradient.

    The first guess of that matrix is a multiple of the user's scaling or, without one, of a
    scaling learnt on the way.
    """

    scaling: Callable | None
    memory: int | None  # The number of pairs; None picks it by size.
    adapts: bool = True  # Whether a slow run may measure its scaling, or turn to Newton steps.

    def start(self, objective: Objective) -> DirectionState:
        scale = bind_scaling(self.scaling, objective)
        guide = _BFGSState(objective, scale, self.memory)
        if scale or not self.adapts:
            return guide
        hessians = Hessians(objective, (given, *DIFFERENCES), may_fail=True)
        return AdaptiveState(objective, guide, NewtonState(Newton(), objective, hessians, None))

    def parameters(self) -> dict[str, Any]:
        return {"scaling": self.scaling, "memory": self.memory}


class _BFGSState(PreconditionedState):
    def __init__(self, objective: Objective, scale: Scale | None, memory: int | None) -> None:
        geometry = objective.geometry
        self._objective, self._geometry, self._memory = objective, geometry, memory
        self._pairs: AmbientPairs | TransportedPairs
        self._scale, self._is_measured, self._is_new = scale, False, False
        self._learns = scale is None and can_learn(geometry)
        if scale:
            # Ambient pairs leave a small normal part, which a user's function must not see.
            self._scale = lambda point, vector: scale(point, geometry.tangent(point, vector))
        self._multiple = 1.0
        self._stretch = _STRETCH if geometry.is_plain else 1.0

    def use(self, measured: Scale | None) -> None:
        self._scale, self._is_measured, self._is_new = measured, measured is not None, True
        self._learns = measured is None and can_learn(self._geometry)

    def __call__(self, current: Iterate, last: Step | None, target: float) -> SearchDirection:
        if last is None or self._is_new:
            self._restart(current, last)
        else:
            self._learn(last)
        H = self._pairs.multiply(current, self._scale, self._multiple)
        return SearchDirection(H, H, "L-BFGS, measured scaling" if self._is_measured else "L-BFGS")

    def like_gradient(self, vector: Vector) -> Vector:
        return vector * self._gradient_weight

    def _restart(self, current: Iterate, last: Step | None) -> None:
        geometry, point = self._geometry, current.point
        self._is_new = False
        self._pairs = TransportedPairs(geometry, self._memory)  # This also frees an old block.
        if geometry.is_plain:
            self._pairs = AmbientPairs(geometry, current.gradient, self._memory)
        if self._learns:
            self._scale, self.learned = None, LearnedScaling(geometry, point)
            self._seen, self._next_lesson = 0, 2
        length = last.length if last else step_scale(self._objective, current)
        self._gradient_weight = length / current.gradient_norm
        self._multiple = 1.0
        if not self._is_measured:
            scaled = self._scale(point, current.gradient) if self._scale else current.gradient
            speed = geometry.norm(point, scaled)
            self._multiple = length / speed if speed else 1.0

    def _learn(self, last: Step) -> None:
        curve, end, inner = last.curve, last.end, self._geometry.inner
        point = end.point
        s, y = curve.displacement(last.tau, end), curve.gradient_change(end)
        sy = inner(point, s, y)
        self._pairs.follow(last, s)
        least = _CAUTION * end.gradient_norm * last.length
        least *= last.length / self._geometry.step_scale(point)
        if not (sy > (0 if self._is_measured else least) and curve.stays_near(last.tau, end)):
            self._multiple *= 2 * last.tau  # Without curvature, only the line search guides.
            return
        if self._learns and self.learned:
            self._update_scaling(self.learned, point, s, y, sy)
        self._pairs.add(s, y, sy)
        if self._is_measured:
            self._multiple = 1.0
        else:
            yy = inner(point, y, self._scale(point, y) if self._scale else y)
            self._multiple = self._stretch * sy / yy if yy > 0 else self._multiple
        if curve.has_normal:
            yy = inner(point, y, y)
            self._gradient_weight = sy / yy if yy > 0 else self._gradient_weight

    def _update_scaling(
        self, learned: LearnedScaling, point: Point, s: Vector, y: Vector, sy: float
    ) -> None:
        self._seen += 1
        if self._seen == self._next_lesson:
            learned.observe(point, s, y, sy)
            self._scale = learned if learned.share < _WORTHWHILE else None
            # A lesson costs about as much as a step, so they thin out, and faster if of no use.
            self._next_lesson += 3 + self._seen // (10 if self._scale else 3)
