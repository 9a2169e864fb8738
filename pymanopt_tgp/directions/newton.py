"""A truncated Newton step as the tangent component of H.

H solves Hess f H = grad f inexactly, by Steihaug and Toint's conjugate gradients within a trust
region. They stop when the residual is below |grad f| min(kappa, (|grad f| / g)^theta), where g is
the largest gradient norm of the run, so that the rule has no units.

A trust-region method would reject a bad step. Here the line search shortens it, as Nocedal and Yuan
propose, and the radius shrinks afterwards. The radius is in the manifold's own metric, whatever the
preconditioner.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from pymanopt_tgp.directions import truncated_cg
from pymanopt_tgp.directions.adaptive import AdaptiveState
from pymanopt_tgp.directions.base import Direction, DirectionState, PreconditionedState
from pymanopt_tgp.evaluation.hessian import DIFFERENCES, Hessians, by_autodiff, given
from pymanopt_tgp.evaluation.initial_step import step_scale
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.scalings.given import Scale, bind_scaling
from pymanopt_tgp.scalings.learned.scaling import LearnedScaling, learned_scaling
from pymanopt_tgp.steps.curve import SearchDirection, Step
from pymanopt_tgp.support import checks
from pymanopt_tgp.support.arrays import Vector

# With rounding, conjugate gradients can need several times as many steps as there are unknowns.
_PRODUCTS_PER_UNKNOWN = 4
# While steps end at the radius, an automatic preconditioner starts after this many plain products.
# A preconditioned direction can reach the radius along a flat direction and gain nothing in the
# stiff ones. The plain products secure the Cauchy decrease first, as in a dogleg step.
_PLAIN_PRODUCTS = 2


@dataclass(frozen=True)
class Newton(Direction):
    """The settings, named as in pymanopt's `TrustRegions`."""

    scaling: Callable | None = None
    kappa: float = 0.1
    theta: float = 0.5
    mininner: int = 1
    maxinner: float | None = None
    Delta0: float | None = None
    Delta_bar: float | None = None

    def __post_init__(self) -> None:
        checks.number("kappa", self.kappa, "[0, inf)")
        checks.number("theta", self.theta, "[0, inf)")
        checks.count("mininner", self.mininner)
        checks.limit("maxinner", self.maxinner, 1)
        for name in ("Delta0", "Delta_bar"):
            if getattr(self, name) is not None:
                checks.number(name, getattr(self, name), "(0, inf]")

    def start(self, objective: Objective) -> DirectionState:
        scale = bind_scaling(self.scaling, objective)
        if not objective.is_riemannian:
            objective.keep_euclidean_gradient()
        hessians = Hessians(objective, (given, by_autodiff, *DIFFERENCES), may_fail=False)
        if scale:
            return NewtonState(self, objective, hessians, scale, None)
        state = NewtonState(self, objective, hessians, None, learned_scaling(objective.geometry))
        return AdaptiveState(objective, hessians, state)


class NewtonState(PreconditionedState):
    """The radius and the preconditioner of one run.

    Args:
        settings: The settings.
        objective: The objective.
        hessians: The source of Hessian products.
        scale: The user's preconditioner, if any.
        learned: A diagonal scaling that is fitted to the steps, and serves when there is no other.
    """

    fixed_work = _PLAIN_PRODUCTS + 1

    def __init__(
        self,
        settings: Newton,
        objective: Objective,
        hessians: Hessians,
        scale: Scale | None,
        learned: LearnedScaling | None,
    ) -> None:
        self._settings, self._objective, self._hessians = settings, objective, hessians
        self._given, self._learned = scale, learned
        self._measured: Scale | None = None
        self._most_products = math.inf
        self._largest_norm = 0.0
        self._latest: truncated_cg.NewtonStep

    def set_preconditioner(self, measured: Scale | None) -> None:
        self._measured = measured

    def limit_work(self, products: float) -> None:
        self._most_products = products

    def __call__(self, current: Iterate, last: Step | None, target: float) -> SearchDirection:
        geometry, settings = self._objective.geometry, self._settings
        if last:
            radius = self._next_radius(last)
        else:
            radius = settings.Delta0 or math.inf
            radius = radius if radius < math.inf else self._first_radius(current)
        self._radius = min(radius, settings.Delta_bar or math.inf)
        self._largest_norm = max(self._largest_norm, current.gradient_norm)
        scale = self._preconditioner(last)
        is_cut = last is None or self._latest.is_cut
        limits = self._limits(current, target, _PLAIN_PRODUCTS if is_cut and not self._given else 0)
        self._latest = truncated_cg.solve(geometry, current, self._hessians(current), scale, limits)
        H = self._latest.direction
        # A normal component must vanish with H, or it would spoil the fast final convergence.
        self._gradient_weight = geometry.norm(current.point, H) / self._largest_norm
        return SearchDirection(H, H, "Newton, measured scaling" if self._measured else "Newton")

    def scale_to_direction(self, vector: Vector) -> Vector:
        return vector * self._gradient_weight

    def _preconditioner(self, last: Step | None) -> Scale | None:
        """The estimated Hessian's inverse or the user's, else the diagonal one after an update."""
        geometry, learned = self._objective.geometry, self._learned
        if learned and last and not self._measured:
            point, s, y = last.curve.origin.point, self._latest.direction, self._latest.image
            if (sy := geometry.inner(point, s, y)) > 0:
                learned.update(point, s, y, sy)
        scale = self._measured or (learned if learned and learned.is_useful else self._given)
        if scale is None:
            return None
        # The Hessian means nothing off the tangent space, which a scaling may leave.
        return lambda point, vector: geometry.tangent(point, scale(point, vector))

    def _limits(self, current: Iterate, target: float, plain: int) -> truncated_cg.Limits:
        settings, norm = self._settings, current.gradient_norm
        share = min(settings.kappa, (norm / self._largest_norm) ** settings.theta)
        # No solve needs to go far below the tolerance of the run, or below the noise.
        floor = max(target / 2, current.gradient_noise)
        residual = max(share * norm, min(floor, norm / 2))
        # After one product the step is along the gradient, which zigzags in a curved valley.
        fewest, most = max(settings.mininner, 2), settings.maxinner
        if most is None:
            dimension = max(self._objective.geometry.manifold.dim, 1)
            most = min(_PRODUCTS_PER_UNKNOWN * dimension, self._most_products)
            most = max(most, fewest)
        return truncated_cg.Limits(self._radius, residual, fewest, most, plain)

    def _first_radius(self, current: Iterate) -> float:
        """A quarter of `step_scale`, or on a bounded manifold of the point's size if less."""
        length = step_scale(self._objective, current)
        has_linear_factor = self._objective.geometry.has_linear_factor
        return (length if has_linear_factor else min(length, current.rounding_scale)) / 4

    def _next_radius(self, last: Step) -> float:
        """Double it after a good step that it cut short. After a backtrack, take a quarter of |H|.

        It stays at least the accepted length, or twice that if the solve ended inside. Bolder
        rules follow negative curvature into the unbounded valleys of fits and completions.
        """
        radius, is_cut = self._radius, self._latest.is_cut
        longest = self._objective.geometry.step_scale(last.end.point)
        if last.curve.has_normal:
            # Then the normal component decides tau, which says nothing of the model.
            return min(2 * last.curve.speed if is_cut else radius, longest)
        if last.tau < last.trial:
            return max(last.curve.speed / 4, last.length if is_cut else 2 * last.length)
        tau, slope = last.tau, last.curve.slope
        predicted = tau * slope - tau * tau * (slope - self._latest.gain)
        is_good = -last.change > 0.75 * predicted or predicted <= last.end.cost_noise
        # The line search caps steps near `step_scale`, so a far larger radius would be idle.
        return 2 * radius if is_good and is_cut and radius < 2 * longest else radius
