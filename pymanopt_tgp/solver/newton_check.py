"""Would a Newton step still lower the cost? That tells whether a run is done, in any units.

A single gradient norm cannot tell that if the unknowns have different units. The step comes from
the truncated conjugate gradients of `TGP_Newton` in a trust region, with differences of gradients
and a diagonal preconditioner, the "equilibration". The step is negligible if it changes the
unknowns by less than 1e-6 min(|x|, 1), or if it gains at most

    1e-8 min(|f|, V).

V is the variation of the cost: its fall since the start, or its change over a tenth of the size of
the unknowns if that is more. Without V, adding 1e9 to the cost would make a gain of 10 negligible.
A gain that the model predicts counts only if the cost really falls, by at least a tenth of the
prediction, in that trust region or a smaller one. After the first such gain, a step that only
halves the gradient norm counts too, so that the run ends accurately. As elsewhere, H is a
direction, and the step is -H.

On a compact manifold, the check is skipped if the slope allows a gain of at most 1e-6 |f|.
"""

import contextlib
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymanopt_tgp.curvature import truncated_cg
from pymanopt_tgp.curvature.truncated_cg import NewtonStep
from pymanopt_tgp.evaluation.backends.base import HessianProduct
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import ROUNDING
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.step.curve import Curve, SearchDirection, Step
from pymanopt_tgp.step.descent import Descent
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point, Vector
from pymanopt_tgp.support.options import DEFAULT_TOLERANCE
from pymanopt_tgp.support.status import NoStep

# A gain matters if it exceeds this share of the cost. Near a minimum the cost is quadratic, so a
# smaller gain corresponds to a relative error below about 1e-4 in the unknowns.
RELATIVE_GAIN = 1e-8
# Up to this dimension, one solve of the Newton equation may take 2 * _SMALL Hessian products.
# Beyond it, the limit is a share of the run's work (its gradients and Hessian products), because
# most runs end at their first check, which should add little to their time.
_SMALL = 32
_SHARE_OF_WORK = 1 / 12
# A problem is badly scaled if the weights of the equilibration differ by more than this factor.
_WIDE_SPREAD = 32
# If the minimum is 0, a Newton step always gains a large share of the cost, so the check never
# passes. So once the cost is near zero, the run may take only this many more gradients, or half as
# many as it had taken by then if that is more. That is enough if the Hessian is nonsingular at the
# minimum, and it ends the slow approach to a singular one, such as that of x^4.
_WORK_NEAR_ZERO = 200
# Towards the minimum of x^(2p), a Newton step gains more than 1 - 1/e of the cost, whatever p is.
# If a step gains less than this share, the run is taken to be in a curved valley instead.
_SHARE_TOWARDS_ZERO = 0.5


class Finding(NamedTuple):
    """The result of one check.

    Attributes:
        iterate: Where it was made.
        step: A step from there that matters, if there is one. Its end has a gradient.
        is_at_rounding: Whether there is none, and the Newton step or its gain is lost in rounding.
    """

    iterate: Iterate
    step: Step | None = None
    is_at_rounding: bool = False


class NewtonCheck:
    """The checks of a solve that began at `start`.

    Args:
        descent: It has the objective and the equilibration. If its direction has an estimate of the
            Hessian, that estimate preconditions the Newton equation.
        start: The first iterate.
    """

    def __init__(self, descent: Descent, start: Iterate) -> None:
        self._objective = descent.objective
        self._reliability = descent.reliability
        self._equilibration = descent.hessians.equilibration
        self._direction = descent.direction
        self._start_point = start.point
        self._start_cost = start.cost
        self._first_work = self._objective.work
        self._work_at_zero = math.inf  # The work when a check first found the cost near zero.
        self._is_in_valley = False  # Set when a step near zero gains only a small share.
        # Set when a step of a check has lowered the cost. Cleared when `_refine` is tried at an
        # iterate whose gradient is small.
        self._may_refine = False

    @property
    def is_preferred(self) -> bool:
        """Whether Newton steps do better than the run's own: on a small or badly scaled problem."""
        is_small = self._objective.geometry.manifold.dim <= _SMALL
        return is_small or self._equilibration.spread() > _WIDE_SPREAD

    @property
    def _work(self) -> int:
        """The gradients and Hessian products since the start."""
        return self._objective.work - self._first_work

    def check(self, current: Iterate, has_small_gradient: bool) -> Finding:
        """Look for a step that matters.

        This evaluates the objective, updates the equilibration and this object's own flags, and
        notes when the cost first came near zero. The run's units stay as they are.

        Args:
            current: The iterate.
            has_small_gradient: Whether its gradient is within the tolerance. If not, only a step
                that is lost in rounding is too short to matter.
        """
        if not current.gradient_norm:
            return Finding(current)
        if has_small_gradient:
            if self._is_near_zero(current):
                self._work_at_zero = min(self._work_at_zero, self._work)
            if self._has_worked_enough_near_zero(current) or self._has_no_gain(current):
                return Finding(current)
        return self._search(current, has_small_gradient)

    def _is_near_zero(self, current: Iterate) -> bool:
        """Whether the cost is negligible beside its fall since the start, and beside 1."""
        return abs(current.cost) <= RELATIVE_GAIN * min(self._start_cost - current.cost, 1.0)

    def _has_worked_enough_near_zero(self, current: Iterate) -> bool:
        """Whether the cost is near zero, and the run has used up `_WORK_NEAR_ZERO` since then."""
        if not self._is_near_zero(current):
            return False
        budget = max(_WORK_NEAR_ZERO, self._work_at_zero / 2)
        # Two cases get ten times the budget. In a curved valley, the minimum may still be far off.
        # And if the start was far larger than the present point, the cost may look like zero only
        # beside its large first value, while the minimum is small but not zero.
        start_size = self._objective.geometry.rounding_scale(self._start_point)
        if 10 * current.rounding_scale < start_size or self._is_in_valley:
            budget *= 10
        return self._work - self._work_at_zero > budget

    def _has_no_gain(self, current: Iterate) -> bool:
        """Whether the run knows, without any evaluation, that no step gains enough to matter."""
        geometry = self._objective.geometry
        size = abs(current.cost)
        inverse_hessian = self._direction.inverse_hessian
        if inverse_hessian and not self.is_preferred:
            newton = inverse_hessian(current.point, current.gradient)
            gain = geometry.inner(current.point, current.gradient, newton) / 2
            if gain <= RELATIVE_GAIN * min(size, self._start_cost - current.cost):
                return True
        # Within a convex basin, no step gains more than the slope times the manifold's size. Those
        # of our manifolds that have a projection and no linear factor are compact.
        bound = current.gradient_norm * geometry.manifold_scale(current.point)
        is_compact = geometry.has_nearest_point and not geometry.has_linear_factor
        return is_compact and bound <= DEFAULT_TOLERANCE * size

    def _search(self, current: Iterate, has_small_gradient: bool) -> Finding:
        """Equilibrate, solve the Newton equation, and try the step.

        This changes the equilibration, `_may_refine` and `_is_in_valley`. If a step lowers the
        cost, the measured noise is forgotten.
        """
        equilibration = self._equilibration
        equilibration.equilibrate(current, equilibration.differences(current))
        solve = self._solver(current, has_small_gradient)
        typical = equilibration.typical_length(current)
        point_size = equilibration.length_of(equilibration.sizes(current.point))
        # The radius is the largest of three lengths: the length over which the cost varies, the
        # size of the unknowns, and the length over which the curvature would double the cost.
        newton = solve(max(typical, point_size, equilibration.by_cost(current)))
        least_gain = self._least_gain(current, newton, typical)
        share = DEFAULT_TOLERANCE if has_small_gradient else 0.0
        is_short = self._is_short(current, newton, share)
        # `is_at_rounding` tells the caller whether a line search could have gained well above the
        # noise. A search follows the slope, so a gain from negative curvature does not count.
        by_slope = self._objective.geometry.inner(current.point, current.gradient, newton.direction)
        # At a minimum, the terms of a sum of squares have slopes of about sqrt(curvature |f|).
        # These cancel in the gradient. But rounding moves the point by eps times its size, which
        # gives each term an error of that distance times its slope, and these errors do not cancel.
        term_slope = math.sqrt(equilibration.curvature) * math.sqrt(abs(current.cost))
        noise = max(current.cost_noise, self._objective.eps * point_size * term_slope)
        is_at_rounding = is_short or min(newton.gain, by_slope) <= 10 * noise
        step = None
        with contextlib.suppress(NoStep):  # Only rounding can turn the step uphill.
            step = self._backtrack(current, newton, solve, least_gain, share)
            if step:
                self._may_refine = True
                is_slow = -step.change < _SHARE_TOWARDS_ZERO * abs(current.cost)
                if is_slow and self._is_near_zero(current):
                    self._is_in_valley = True
                self._reliability.forget_noise()  # The measured noise may have hidden this gain.
            elif self._may_refine and not (is_short and has_small_gradient):
                # With a small gradient, refine only once, until another step lowers the cost.
                self._may_refine = not has_small_gradient
                step = self._refine(current, newton.direction)
        return Finding(current, step, is_at_rounding and step is None)

    def _least_gain(self, current: Iterate, newton: NewtonStep, typical: float) -> float:
        """The gain up to which a step is negligible: 1e-8 min(|f|, V), or the rounding of f.

        `typical` is the length over which the cost varies. V is as in the module's docstring.
        """
        curvature = self._equilibration.curvature or 2 * newton.gain / newton.length / newton.length
        variation = max(self._start_cost - current.cost, curvature * (typical / 10) ** 2)
        size = abs(current.cost)
        return max(RELATIVE_GAIN * min(size, variation), ROUNDING * self._objective.eps * size)

    def _backtrack(
        self,
        current: Iterate,
        newton: NewtonStep,
        solve: Callable[[float], NewtonStep],
        least_gain: float,
        share: float,
    ) -> Step | None:
        """Try `newton`, and solve again at ever smaller radii, until the cost falls by enough.

        None once the model gains at most `least_gain`, or the step `_is_short` for this `share`.
        """
        while newton.gain > least_gain and not self._is_short(current, newton, share):
            step = self._try(current, newton.direction)
            needed = max(least_gain, step.tau * newton.gain / 10)
            if -step.change > needed and self._objective.differentiate(step.end):
                return step
            newton = solve(step.tau * newton.length / 4)
        return None

    def _refine(self, current: Iterate, H: Vector) -> Step | None:
        """Try the step -H. It counts if it halves the gradient norm, and the cost stays level.

        A run that has needed Newton steps ends with such steps too, since its ordinary steps would
        not make it more accurate.
        """
        step = self._try(current, H)
        if not (step.change <= current.cost_noise and self._objective.differentiate(step.end)):
            return None
        return step if step.end.gradient_norm < current.gradient_norm / 2 else None

    def _solver(self, current: Iterate, has_small_gradient: bool) -> Callable[[float], NewtonStep]:
        """A function from a radius to the Newton step within it. Its calls take gradients."""
        geometry = self._objective.geometry
        reduction = math.sqrt(self._objective.eps)
        most_products = 2.0 * _SMALL
        if geometry.manifold.dim > _SMALL:
            fewest = 4 if has_small_gradient and not self.is_preferred else _SMALL
            reduction = 1e-3
            most_products = max(_SHARE_OF_WORK * self._work, fewest)
        products = _StoredProducts(self._equilibration.differences(current))
        scaling = self._direction.inverse_hessian

        def solve(radius: float) -> NewtonStep:
            limits = truncated_cg.Limits(radius, reduction, most_products)
            hessian = products.for_next_solve()
            return truncated_cg.solve(
                geometry, self._equilibration, current, hessian, scaling, limits
            )

        return solve

    def _try(self, current: Iterate, H: Vector) -> Step:
        """Evaluate the cost after the step -H, or after as much of it as the manifold allows."""
        objective = self._objective
        tau = min(1.0, longest_tau(objective.geometry, current.point, H))
        curve = Curve(objective, current, SearchDirection(H, H, "Newton, equilibrated"))
        end = objective.evaluate(objective.geometry.move(current.point, H, tau))
        return Step(curve, end, tau, trial=1.0)

    def _is_short(self, current: Iterate, newton: NewtonStep, share: float) -> bool:
        """Whether the step -H is within this share of the unknowns' sizes, or their rounding:

            c |H / D| <= |b / D|  and  c |H| <= |b|,

        with the equilibration D, and the change b = 4 eps |x| + share min(|x|, 1) that is allowed
        for each unknown x. The first inequality notices a change in a small unknown with a large
        effect on the cost, and the second a change in an unknown with a small effect. The length |H
        / D| is `newton.length`.

        A Newton step gains <g, H> / 2, so c = min(1, |D g| |H / D| / (2 gain)) is 1 for it. A step
        along negative curvature gains far more, and then c leaves only the part of its length that
        the gradient g explains. So a long step away from a saddle counts as short, which is
        intended, since a saddle is a stationary point too.
        """
        geometry = self._objective.geometry
        equilibration = self._equilibration
        point = current.point
        sizes = equilibration.sizes(point, most=1.0)
        # If the cost falls to zero, the unknowns may too, and then no step is short beside them. So
        # each size is raised to that at the start.
        if 2 * newton.gain > abs(current.cost):
            groups = zip(
                geometry.factors,
                sizes,
                equilibration.sizes(self._start_point, most=1.0),
                strict=True,
            )
            sizes = [
                np.maximum(now, first) if factor.has_linear_factor else now
                for factor, now, first in groups
            ]
        pairs = zip(equilibration.sizes(point), sizes, strict=True)
        b = [4 * self._objective.eps * whole + share * size for whole, size in pairs]
        slope = geometry.norm(point, equilibration.times(current.gradient))
        c = min(slope * newton.length / (2 * newton.gain or 1), 1.0)
        if not c * newton.length <= equilibration.length_of(b):
            return False
        return c * geometry.norm(point, newton.direction) <= arrays.norm(b)


class _StoredProducts:
    """Hessian products for solves of one equation that differ only in their radius.

    The radius only decides where conjugate gradients stop, so the k-th product of every solve is
    with the same vector. The first ones are computed once, and stored under k.
    """

    def __init__(self, hessian: HessianProduct) -> None:
        self._hessian = hessian
        self._images: dict[int, Vector] = {}

    def for_next_solve(self) -> HessianProduct:
        positions = itertools.count()

        def product(vector: Vector) -> Vector:
            position = next(positions)
            if position in self._images:
                return self._images[position]
            image = self._hessian(vector)
            if position < 2 * _SMALL:  # This bounds the memory.
                self._images[position] = image
            return image

        return product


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
