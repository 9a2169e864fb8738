"""Limited-memory BFGS (Nocedal and Wright, section 7.2) as the tangent component of H.

H is the gradient times the BFGS approximation of the inverse Hessian, which `pairs` builds from the
latest steps s and gradient changes y. The textbook starts that approximation from
<s, y> / <y, y> times the identity. Here it starts from <s, y> / <y, W y> times W, where W is the
user's scaling, or else the "learnt scaling": a diagonal one that is fitted to the same pairs. Once
the Hessian has been estimated, it starts from the inverse of that, the "measured scaling".
"""

import functools

from pymanopt_tgp.curvature.bounded import within_bounds
from pymanopt_tgp.curvature.learned.scaling import LearnedScaling, learned_scaling
from pymanopt_tgp.curvature.pairs import AmbientPairs, Secant, TransportedPairs
from pymanopt_tgp.evaluation.first_step import step_scale
from pymanopt_tgp.evaluation.hessians import Hessians
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.geometry.bounds import Bounds
from pymanopt_tgp.step.curve import SearchDirection, Step
from pymanopt_tgp.step.direction import Direction
from pymanopt_tgp.step.given_scaling import Preconditioner, bind_scaling
from pymanopt_tgp.support.arrays import Point, Vector
from pymanopt_tgp.support.options import Options

# The multiple <s, y> / <y, W y> errs on the short side, and this factor saves about 8% of the
# steps. `RiemannianLBFGS`, as a baseline, does without it, except on a box.
STRETCH = 1.4
# Any run has this many shortened steps. On a box, more of them suggest that clipping is the cause.
_FEW = 10


class QuasiNewton(Direction):
    """The pairs and the W of one run. After a change of `inverse_hessian`, call `drop_pairs`.

    Attributes:
        given: The user's scaling, if any.
        learned: The learnt one, if the user gave none.
    """

    def __init__(self, hessians: Hessians, options: Options) -> None:
        self._objective = hessians.objective
        self._geometry = hessians.objective.geometry
        self._memory = options.memory
        self.given = bind_scaling(options.scaling, self._objective)
        self.learned = None if self.given else learned_scaling(self._geometry)
        self._stretch = STRETCH if self._geometry.is_plain else 1.0
        self._pairs: AmbientPairs | TransportedPairs | None = None
        self._scaling: Preconditioner | None = None  # W, or None for the identity.
        self._shortened = 0

    def drop_pairs(self) -> None:
        self._pairs = None

    def forget(self) -> None:
        self.drop_pairs()
        if self.learned:
            self.learned.reset()

    def __call__(self, current: Iterate, last: Step | None, target: float) -> SearchDirection:
        if self.given:
            self._scaling = functools.partial(self._apply_given, self.given, current)
        if self._pairs is None:
            self._pairs = self._restart(current, last)
        elif last:
            self._update(self._pairs, last)
        H = self._pairs.multiply(current.point, self._scaling, self._multiple, current.gradient)
        if self._objective.bounds:
            H = self._bounded(self._objective.bounds, current, last, H)
        method = "L-BFGS, measured scaling" if self.inverse_hessian else "L-BFGS"
        return SearchDirection(H, H, method)

    def _apply_given(
        self, given: Preconditioner, current: Iterate, point: Point, vector: Vector
    ) -> Vector:
        """Ambient pairs leave a small normal part, which the user's scaling must not see."""
        return given(point, current.without_held(self._geometry.tangent(point, vector)))

    def _bounded(self, bounds: Bounds, current: Iterate, last: Step | None, H: Vector) -> Vector:
        """The correction takes as long as many steps, so it only follows a shortened step."""
        if last is not None and last.tau < last.trial:
            self._shortened += 1
            pairs = self._pairs
            if self._shortened > _FEW and isinstance(pairs, AmbientPairs):
                M = functools.partial(pairs.multiply, current.point, self._scaling, self._multiple)
                return within_bounds(bounds, current, H, M)
        return current.without_held(H)

    def in_units_of_direction(self, vector: Vector) -> Vector:
        return vector * self._gradient_weight

    def _restart(self, current: Iterate, last: Step | None) -> AmbientPairs | TransportedPairs:
        """The next step is as long as the last one, or else `step_scale` long."""
        geometry = self._geometry
        point = current.point
        self._pairs_seen = 0
        self._next_update = 0  # The number of pairs at which the learnt scaling is next fitted.
        if self.learned:
            self._next_update = 1 + self.learned.period // 3
            self._scaling = self.inverse_hessian or (
                self.learned if self.learned.is_useful else None
            )
        length = last.length if last else step_scale(self._objective, current)
        self._gradient_weight = length / current.gradient_norm
        self._multiple = 1.0
        if not self.inverse_hessian:
            scaled = self._scaling(point, current.gradient) if self._scaling else current.gradient
            self._multiple = length / (geometry.norm(point, scaled) or length)
        if geometry.is_plain:
            return AmbientPairs(geometry, current, self._memory)
        return TransportedPairs(geometry, self._objective.lengths, self._memory)

    def _update(self, pairs: AmbientPairs | TransportedPairs, last: Step) -> None:
        curve = last.curve
        point = last.end.point
        inner = self._geometry.inner
        s, y = last.secant()
        sy = inner(point, s, y)
        has_strayed = curve.has_normal and not curve.stays_near(last.tau, last.end)
        is_stored = not has_strayed and sy > pairs.least_curvature(last)
        pairs.advance(Secant(last, s, y, sy), is_stored)
        if not is_stored:
            self._multiple *= 2 * last.tau  # The pair is skipped, and the next step is longer.
            return
        if self.inverse_hessian:
            self._multiple = 1.0
        else:
            self._pairs_seen += 1
            if self._pairs_seen == self._next_update and self.learned:
                self.learned.update(point, s, y, sy)
                self._schedule_update(self.learned)
            yy = inner(point, y, self._scaling(point, y) if self._scaling else y)
            self._multiple = self._stretch * sy / yy if yy > 0 else self._multiple
        if curve.has_normal and (yy := inner(point, y, y)):
            self._gradient_weight = sy / yy

    def _schedule_update(self, learned: LearnedScaling) -> None:
        """An update costs as much as a step, so they get rarer, and faster so while W is unused."""
        self._scaling = learned if learned.is_useful else None
        self._next_update += learned.period + self._pairs_seen // (10 if self._scaling else 3)
