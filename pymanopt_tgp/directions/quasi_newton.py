"""Limited-memory BFGS (Nocedal and Wright, section 7.2) as the tangent component of H.

H is the gradient times the BFGS approximation of the inverse Hessian, which `pairs` builds from the
latest steps s and gradient changes y. The textbook starts that approximation from
<s, y> / <y, y> times the identity. Here it starts from <s, y> / <y, W y> times W, where W is the
user's scaling, or else the "learnt scaling": a diagonal one that is fitted to the same pairs. Once
the Hessian has been estimated, it starts from the inverse of that, the "measured scaling".
"""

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
from pymanopt_tgp.scalings.learned.scaling import LearnedScaling, learned_scaling
from pymanopt_tgp.steps.curve import SearchDirection, Step
from pymanopt_tgp.support.arrays import Point, Vector

# The multiple <s, y> / <y, W y> errs on the short side, and this factor saves about 8% of the
# steps. `RiemannianLBFGS`, as a baseline, does without it.
_STRETCH = 1.4


@dataclass(frozen=True)
class QuasiNewton(Direction):
    """The settings of L-BFGS.

    Attributes:
        scaling: The user's W, if any.
        memory: The number of pairs. None picks it by the size of the point.
        adapts: Whether a slow run may estimate the Hessian, or turn to Newton steps.
    """

    scaling: Callable | None
    memory: int | None
    adapts: bool = True

    def start(self, objective: Objective) -> DirectionState:
        scale = bind_scaling(self.scaling, objective)
        learned = None if scale else learned_scaling(objective.geometry)
        state = _BFGSState(objective, scale, learned, self.memory)
        if scale or not self.adapts:
            return state
        hessians = Hessians(objective, (given, *DIFFERENCES), may_fail=True)
        newton = NewtonState(Newton(), objective, hessians, None, learned)
        return AdaptiveState(objective, hessians, state, newton)

    def parameters(self) -> dict[str, Any]:
        return {"scaling": self.scaling, "memory": self.memory}


class _BFGSState(PreconditionedState):
    def __init__(
        self,
        objective: Objective,
        scale: Scale | None,
        learned: LearnedScaling | None,
        memory: int | None,
    ) -> None:
        geometry = objective.geometry
        self._objective, self._geometry, self._memory = objective, geometry, memory
        self._pairs: AmbientPairs | TransportedPairs
        self._learned = learned
        self._scale, self._is_measured, self._is_new = scale, False, False
        if scale:
            # Ambient pairs leave a small normal part, which a user's function must not see.
            self._scale = lambda point, vector: scale(point, geometry.tangent(point, vector))
        self._stretch = _STRETCH if geometry.is_plain else 1.0

    def set_preconditioner(self, measured: Scale | None) -> None:
        self._scale, self._is_measured, self._is_new = measured, measured is not None, True

    def __call__(self, current: Iterate, last: Step | None, target: float) -> SearchDirection:
        if last is None or self._is_new:
            self._restart(current, last)
        else:
            self._update(last)
        H = self._pairs.multiply(current, self._scale, self._multiple)
        return SearchDirection(H, H, "L-BFGS, measured scaling" if self._is_measured else "L-BFGS")

    def scale_to_direction(self, vector: Vector) -> Vector:
        return vector * self._gradient_weight

    def _restart(self, current: Iterate, last: Step | None) -> None:
        """Drop all pairs. The next step is as long as the last one, or else `step_scale` long."""
        geometry, point = self._geometry, current.point
        self._is_new = False
        self._pairs = TransportedPairs(geometry, self._memory)  # This also frees an old block.
        if geometry.is_plain:
            self._pairs = AmbientPairs(geometry, current.gradient, self._memory)
        self._pairs_seen, self._next_update = 0, 2
        if self._learned and not self._is_measured:
            if last is None:
                self._learned.reset()
            self._scale = self._learned if self._learned.is_useful else None
        length = last.length if last else step_scale(self._objective, current)
        self._gradient_weight = length / current.gradient_norm
        self._multiple = 1.0
        if not self._is_measured:
            scaled = self._scale(point, current.gradient) if self._scale else current.gradient
            speed = geometry.norm(point, scaled)
            self._multiple = length / speed if speed else 1.0

    def _update(self, last: Step) -> None:
        curve, end, inner = last.curve, last.end, self._geometry.inner
        point = end.point
        s, y = curve.displacement(last.tau, end), curve.gradient_change(end)
        sy = inner(point, s, y)
        self._pairs.follow(last, s)
        if not (sy > self._pairs.least_curvature(last) and curve.stays_near(last.tau, end)):
            self._multiple *= 2 * last.tau  # The pair is skipped, and the next step is longer.
            return
        self._pairs.add(s, y, sy)
        if self._is_measured:
            self._multiple = 1.0
        else:
            if self._learned:
                self._update_scaling(self._learned, point, s, y, sy)
            yy = inner(point, y, self._scale(point, y) if self._scale else y)
            self._multiple = self._stretch * sy / yy if yy > 0 else self._multiple
        if curve.has_normal:
            yy = inner(point, y, y)
            self._gradient_weight = sy / yy if yy > 0 else self._gradient_weight

    def _update_scaling(
        self, learned: LearnedScaling, point: Point, s: Vector, y: Vector, sy: float
    ) -> None:
        """An update costs as much as a step, so they get rarer, and faster so while W is unused."""
        self._pairs_seen += 1
        if self._pairs_seen == self._next_update:
            learned.update(point, s, y, sy)
            self._scale = learned if learned.is_useful else None
            self._next_update += 3 + self._pairs_seen // (10 if self._scale else 3)
