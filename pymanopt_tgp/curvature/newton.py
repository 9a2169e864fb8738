"""A truncated Newton step as the tangent component of H.

H solves Hess f H = grad f inexactly, by conjugate gradients within a trust region. They stop when
the residual is below |grad f| min(kappa, (|grad f| / g)^theta), where g is the largest gradient
norm of the run, so that the rule does not depend on the cost's units. The radius is measured in
the scaled coordinates of `Equilibration`, so that it does not depend on those of the unknowns.

A trust-region method would reject a bad step. Here the line search shortens it, as Nocedal and Yuan
propose, and the radius shrinks afterwards.
"""

import functools
import math

from pymanopt_tgp.curvature import truncated_cg
from pymanopt_tgp.curvature.bounded import within_bounds
from pymanopt_tgp.curvature.learned.scaling import LearnedScaling
from pymanopt_tgp.evaluation.backends.base import HessianProduct
from pymanopt_tgp.evaluation.first_step import step_scale
from pymanopt_tgp.evaluation.hessians import Hessians
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.step.curve import SearchDirection, Step
from pymanopt_tgp.step.direction import Direction
from pymanopt_tgp.step.given_scaling import Preconditioner
from pymanopt_tgp.support.arrays import Vector
from pymanopt_tgp.support.options import Options

# With rounding, conjugate gradients can need several times as many steps as there are unknowns.
_PRODUCTS_PER_UNKNOWN = 4
# While steps end at the radius, a solve makes this many products before it uses a preconditioner of
# the run's own. A preconditioned step can reach the radius along a direction of low curvature, and
# gain nothing in the others. The first products secure the Cauchy decrease, as in a dogleg step.
PLAIN_PRODUCTS = 2
# The number of steps from one equilibration to the next. It doubles whenever an equilibration
# changes little. The first comes after as many steps, so that a very short run needs none.
_EQUILIBRATION_PERIOD = 4


class Newton(Direction):
    """The radius and the preconditioner of one run.

    Args:
        hessians: The source of Hessian products.
        options: The options.
        scaling: The user's preconditioner, if any.
        learned: A diagonal scaling that is fitted to the steps, and serves when there is no other.

    Attributes:
        most_products: A cap on the products of a step, unless the user has given one.
    """

    def __init__(
        self,
        hessians: Hessians,
        options: Options,
        scaling: Preconditioner | None,
        learned: LearnedScaling | None,
    ) -> None:
        self._options = options
        self._hessians = hessians
        self._objective = hessians.objective
        self._given = scaling
        self._learned = learned
        self._equilibration = hessians.equilibration
        # A user's preconditioner already balances the unknowns, and a user's radius is meant in the
        # manifold's metric. Equilibration would work against either.
        self._equilibrates = not (scaling or options.Delta0 or options.Delta_bar)
        self.most_products = math.inf
        self._largest_norm = 0.0
        self._steps = 0
        self._share_of_target = 0.5
        self._period = _EQUILIBRATION_PERIOD
        self._next_round = _EQUILIBRATION_PERIOD
        self._latest: truncated_cg.NewtonStep

    def __call__(self, current: Iterate, last: Step | None, target: float) -> SearchDirection:
        geometry = self._objective.geometry
        hessian = self._hessians(current)
        self._largest_norm = max(self._largest_norm, current.gradient_norm)
        self._radius = min(
            self._scaled_radius(current, last, hessian), self._options.Delta_bar or math.inf
        )
        scaling = self._updated_preconditioner(last)
        limits = self._next_limits(current, last, target)
        self._latest = truncated_cg.solve(
            geometry, self._equilibration, current, hessian, scaling, limits
        )
        H = self._latest.direction
        if self.inverse_hessian and (bounds := self._objective.bounds):
            H = within_bounds(
                bounds, current, H, functools.partial(self.inverse_hessian, current.point)
            )
        return SearchDirection(
            H, H, "Newton, measured scaling" if self.inverse_hessian else "Newton"
        )

    def in_units_of_direction(self, vector: Vector) -> Vector:
        """Scale a normal component so that it vanishes with H, which keeps convergence fast."""
        return vector * (self._latest.length / self._largest_norm)

    def _updated_preconditioner(self, last: Step | None) -> Preconditioner | None:
        """The measured scaling or the user's. Else the learnt one, fitted to the last step too."""
        learned = self._learned
        if self.inverse_hessian or not learned:
            return self.inverse_hessian or self._given
        if last:
            point = last.curve.origin.point
            s = self._latest.direction
            y = self._latest.image
            if (sy := self._objective.geometry.inner(point, s, y)) > 0:
                learned.update(point, s, y, sy)
        return learned if learned.is_useful else None

    def _next_limits(
        self, current: Iterate, last: Step | None, target: float
    ) -> truncated_cg.Limits:
        options = self._options
        norm = current.gradient_norm
        share = min(options.kappa, (norm / self._largest_norm) ** options.theta)
        # No solve needs to go far below the tolerance of the run, or below the noise.
        floor = max(self._share_of_target * target, current.gradient_noise) / norm
        if floor > share:
            # This solve should end the run. If it does not, as in a curved valley, the run needs
            # more exact steps, so the floor is lower next time.
            self._share_of_target /= 2
        # After one product the step is along the gradient, which zigzags in a curved valley.
        fewest = max(options.mininner, 2)
        most = min(
            _PRODUCTS_PER_UNKNOWN * self._objective.geometry.manifold.dim, self.most_products
        )
        is_cut = last is None or self._latest.is_cut
        plain = PLAIN_PRODUCTS if is_cut and not self._given else 0
        reduction = max(share, min(floor, 0.5))
        return truncated_cg.Limits(
            self._radius, reduction, options.maxinner or max(most, fewest), fewest, plain
        )

    def _scaled_radius(self, current: Iterate, last: Step | None, hessian: HessianProduct) -> float:
        """Equilibrate if that is due, and return the radius in the new scaled coordinates.

        The radius keeps its ratio to the length of the last H, or at first to that of the gradient.
        """
        point = current.point
        equilibration = self._equilibration
        if last:
            vector = self._latest.direction
            multiple = self._next_radius(last) / (self._latest.length or 1)
        else:
            vector = current.gradient
            multiple = self._first_radius(current) / current.gradient_norm
        if self._equilibrates and self._steps >= self._next_round:
            is_settled = equilibration.equilibrate(
                current, hessian, rounds=1 if equilibration.curvature else 3
            )
            self._period = 2 * self._period if is_settled else _EQUILIBRATION_PERIOD
            self._next_round = self._steps + self._period
        self._steps += 1
        return multiple * equilibration.length(point, vector)

    def _first_radius(self, current: Iterate) -> float:
        """A quarter of `step_scale`, or on a bounded manifold of the point's size if less."""
        if (given := self._options.Delta0 or math.inf) < math.inf:
            return given
        length = step_scale(self._objective, current)
        has_linear_factor = self._objective.geometry.has_linear_factor
        return (length if has_linear_factor else min(length, current.rounding_scale)) / 4

    def _next_radius(self, last: Step) -> float:
        """The radius after this step. It doubles after a good step that ended at the radius.

        After a backtrack it is |H| / 4, but at least the length of the accepted step, or twice that
        if H ended inside the radius. With a radius that grows faster, runs on curve fits and matrix
        completions follow negative curvature into valleys that lead to infinity.
        """
        radius = self._radius
        _, _, length, gain, is_cut = self._latest
        tau = last.tau
        slope = last.curve.slope
        if last.curve.has_normal:  # The normal component decides tau, so tau cannot judge H.
            is_good = True
        elif tau < last.trial:
            return length * max(1 / 4, tau if is_cut else 2 * tau)
        else:
            predicted = tau * slope - tau * tau * (slope - gain)
            is_good = -last.change > 0.75 * predicted or predicted <= last.end.cost_noise
        # The line search caps steps near `step_scale`, so a larger radius would have no effect.
        is_long = last.curve.speed >= 2 * self._objective.lengths.step_scale(last.end.point)
        return 2 * radius if is_good and is_cut and not is_long else radius
