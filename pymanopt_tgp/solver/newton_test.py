"""Would a Newton step still lower the cost? That tells whether a run is done, in any units.

One gradient norm cannot, if the unknowns have different units. The step comes from the truncated
conjugate gradients of `TGP_Newton`, after equilibration, with differences of gradients. It does not
matter if it changes the unknowns by less than 1e-6 of their size, or if it gains at most

    1e-8 min(|f|, V).

V is the variation of the cost: its fall since the start, or its change over a tenth of the size of
the unknowns if that is more. V keeps a constant in the cost from hiding a gain. A gain that the
model predicts counts only if the cost bears it out, at that radius or a smaller one. Once one has,
a step that only halves the gradient norm counts too, so that such a run ends accurately.
"""

import contextlib
import functools
import math
from collections.abc import Callable

import numpy as np

from pymanopt_tgp.derivatives.hessians import Hessians
from pymanopt_tgp.directions import truncated_cg
from pymanopt_tgp.directions.base import Direction
from pymanopt_tgp.evaluation.noise import Noise
from pymanopt_tgp.evaluation.objective import ROUNDING, Iterate
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.steps.curve import Curve, SearchDirection, Step
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point, Vector
from pymanopt_tgp.support.options import DEFAULT_TOLERANCE
from pymanopt_tgp.support.status import NoStep

# The relative gain that matters. It leaves a relative error of about 1e-4 in the unknowns.
RELATIVE_GAIN = 1e-8
# Up to this dimension the Newton equation is solved in full. Beyond it, the products are limited to
# a share of the run's work: most runs end at their first test, and should hardly notice it.
_SMALL, _SHARE_OF_WORK = 32, 1 / 12
# A problem is badly scaled if the weights of its unknowns differ by more than this factor.
_WIDE_SPREAD = 32
# If the minimum is 0, a Newton step always gains a large share of the cost, so the test never
# passes. Near zero it may take this many evaluations, or half as many as the run so far. That is
# enough if the Hessian is regular there, and ends the slow approach to a singular minimum.
_WORK_NEAR_ZERO = 200


class NewtonTest:
    """The test for a run that began at `start`. It is made at most once at each iterate.

    Args:
        hessians: Those of the run. Only their differences are used, since they need no check.
        direction: If it has estimated the Hessian, that preconditions the solve.
        start: The first iterate.
    """

    def __init__(self, hessians: Hessians, direction: Direction, start: Iterate) -> None:
        self._objective, self._units = hessians.objective, hessians.units
        self._direction = direction
        self._start_point, self.start_cost = start.point, start.cost
        self._first_work, self._near_zero_at = self._objective.work, math.inf
        self._tested: Iterate | None = None
        self._may_refine = False  # Set once a step of this test has lowered the cost.

    def step_from(self, current: Iterate, is_small: bool) -> Step | None:
        """A step that matters, if there is one. A second call at an iterate repeats the answer.

        Args:
            current: The iterate.
            is_small: Whether its gradient is within the tolerance. If not, only a step that is lost
                in rounding is too short to matter.
        """
        if current is not self._tested:
            self._is_rounding = False
            is_done = not current.gradient_norm or (is_small and self._needs_no_step(current))
            self._step = None
            with contextlib.suppress(NoStep):  # Only rounding can turn the step uphill.
                self._step = None if is_done else self._search(current, is_small)
            self._tested = current
        return self._step

    @property
    def beats_loop(self) -> bool:
        """Whether the problem is small or badly scaled. If not, the loop's own steps do better."""
        return (
            self._objective.geometry.manifold.dim <= _SMALL or self._units.spread() > _WIDE_SPREAD
        )

    def known_step_from(self, current: Iterate) -> Step | None:
        """The same if the test has been made at this iterate, and otherwise None."""
        return self._step if current is self._tested else None

    def is_at_rounding(self, current: Iterate) -> bool:
        """Whether the Newton step, or the gain that it predicts, is lost in rounding or noise."""
        return not self.step_from(current, is_small=False) and self._is_rounding

    def _needs_no_step(self, current: Iterate) -> bool:
        """Whether a point with a small gradient is done, without any further evaluation."""
        geometry, size = self._objective.geometry, abs(current.cost)
        if size <= RELATIVE_GAIN * min(self.start_cost - current.cost, 1.0):
            work = self._objective.work - self._first_work
            self._near_zero_at = min(self._near_zero_at, work)
            # If the start was far larger than the answer, the minimum may be small but not zero.
            has_shrunk = 10 * current.rounding_scale < geometry.rounding_scale(self._start_point)
            budget = max(_WORK_NEAR_ZERO, self._near_zero_at / 2) * (10 if has_shrunk else 1)
            if work - self._near_zero_at > budget:
                return True
        if (inverse := self._direction.inverse_hessian) and not self.beats_loop:
            # The run has estimated the Hessian, which gives the gain without any evaluation.
            newton = inverse(current.point, current.gradient)
            gain = geometry.inner(current.point, current.gradient, newton) / 2
            if gain <= RELATIVE_GAIN * min(size, self.start_cost - current.cost):
                return True
        # Where the cost is convex, no step gains more than the slope times the manifold's size.
        bound = current.gradient_norm * geometry.manifold_scale(current.point)
        is_compact = geometry.has_nearest_point and not geometry.has_linear_factor
        return is_compact and bound <= DEFAULT_TOLERANCE * size

    def _search(self, current: Iterate, is_small: bool) -> Step | None:
        objective, units = self._objective, self._units
        units.equilibrate(current, units.differences(current))
        solve = self._solver(current, is_small)
        typical = units.typical_length(current)
        newton = solve(
            max(typical, units.length_of(units.sizes(current.point)), units.by_cost(current))
        )
        curvature = units.curvature or 2 * newton.gain / newton.length / newton.length
        variation = max(self.start_cost - current.cost, curvature * (typical / 10) ** 2)
        size = abs(current.cost)
        least_gain = max(RELATIVE_GAIN * min(size, variation), ROUNDING * objective.eps * size)
        share = DEFAULT_TOLERANCE if is_small else 0.0
        is_short = self._is_short(current, newton, share)
        # A line search sees only a part of the gain, so it needs one well above the noise.
        self._is_rounding = is_short or newton.gain <= 10 * current.cost_noise
        whole = newton
        while newton.gain > least_gain and not self._is_short(current, newton, share):
            step = self._trial(current, newton.direction)
            needed = max(least_gain, step.tau * newton.gain / 10)
            if -step.change > needed and objective.differentiate(step.end):
                self._may_refine = True
                objective.noise = Noise()  # The measured noise may have hidden this gain.
                return step
            newton = solve(step.tau * newton.length / 4)
        if (is_short and is_small) or not self._may_refine:
            return None
        self._may_refine = not is_small  # Within the tolerance, one more step is enough.
        return self._refinement(current, whole.direction)

    def _refinement(self, current: Iterate, H: Vector) -> Step | None:
        """The step if it halves the gradient norm, at a cost that is level within its noise.

        A run that has needed Newton steps ends with such steps, since its own would gain no more.
        """
        step = self._trial(current, H)
        is_level = step.change <= current.cost_noise and self._objective.differentiate(step.end)
        return step if is_level and step.end.gradient_norm < current.gradient_norm / 2 else None

    def _solver(
        self, current: Iterate, is_small: bool
    ) -> Callable[[float], truncated_cg.NewtonStep]:
        """The Newton step as a function of the radius."""
        objective, units = self._objective, self._units
        reduction, most = math.sqrt(objective.eps), 2.0 * _SMALL
        if objective.geometry.manifold.dim > _SMALL:
            fewest = 4 if is_small and not self.beats_loop else _SMALL
            reduction = 1e-3
            most = max(_SHARE_OF_WORK * (objective.work - self._first_work), fewest)
        differences, known = units.differences(current), dict[float, Vector]()

        def hessian(vector: Vector) -> Vector:
            """A smaller radius repeats the first vectors, which are recognized by their norms."""
            key = objective.geometry.inner(current.point, vector, vector)
            if key not in known:
                known[key] = differences(vector)
            return known[key] if len(known) < 2 * _SMALL else known.pop(key)

        scale = self._direction.inverse_hessian
        solve = functools.partial(
            truncated_cg.solve, objective.geometry, units, current, hessian, scale
        )
        return lambda radius: solve(truncated_cg.Limits(radius, reduction, most))

    def _trial(self, current: Iterate, H: Vector) -> Step:
        objective = self._objective
        tau = min(1.0, longest_tau(objective.geometry, current.point, H))
        curve = Curve(objective, current, SearchDirection(H, H, "Newton, equilibrated"))
        return Step(
            curve, objective.evaluate(objective.geometry.move(current.point, H, tau)), tau, 1.0
        )

    def _is_short(self, current: Iterate, newton: truncated_cg.NewtonStep, share: float) -> bool:
        """Whether a step is within this share of the unknowns' sizes, or within their rounding.

        It must be so in the scaled length, which sees small unknowns with a large effect, and in
        the plain one, which sees those with a small effect.
        """
        units, point, eps = self._units, current.point, self._objective.eps
        # If the cost falls to zero, the unknowns may too. Then their sizes at the start count.
        first = self._start_point if 2 * newton.gain > abs(current.cost) else point
        groups = self._objective.geometry.factors, units.sizes(point, 1.0), units.sizes(first, 1.0)
        typicals = [
            np.maximum(now, then * factor.has_linear_factor)
            for factor, now, then in zip(*groups, strict=True)
        ]
        pairs = zip(units.sizes(point), typicals, strict=True)
        sizes = [4 * eps * size + share * typical for size, typical in pairs]
        norm = functools.partial(self._objective.geometry.norm, point)
        # Along negative curvature c, only a length of |g| / |c| counts: a saddle is stationary too.
        part = min(
            norm(units.times(current.gradient)) * newton.length / (2 * newton.gain or 1), 1.0
        )
        is_short = part * newton.length <= units.length_of(sizes)
        return is_short and part * norm(newton.direction) <= arrays.norm(sizes)


def longest_tau(geometry: Geometry, point: Point, direction: Vector) -> float:
    """The limit on tau that the curved factors set. A linear factor has no length of its own."""
    groups = zip(geometry.factors, geometry.split(point), geometry.split(direction), strict=True)
    return min(
        (
            min(factor.step_scale(part) / speed, factor.largest_tau(part, vector))
            for factor, part, vector in groups
            if not factor.has_linear_factor and (speed := factor.norm(part, vector))
        ),
        default=math.inf,
    )
