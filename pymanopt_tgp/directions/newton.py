"""A truncated Newton step as the tangent component."""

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
from pymanopt_tgp.scalings.learned import LearnedScaling, can_learn
from pymanopt_tgp.scalings.measured.prices import DIFFERENCE_PRODUCT, EXACT_PRODUCT
from pymanopt_tgp.steps.curve import SearchDirection, Step
from pymanopt_tgp.support import checks
from pymanopt_tgp.support.arrays import Vector

_FIRST_RADIUS = 0.5  # As a share of the geometry's reach.
# With rounding, conjugate gradients can need several times as many steps as there are unknowns.
_PRODUCTS_PER_UNKNOWN = 4
# No inner solve goes further below the run's tolerance than this.
_OVERSOLVING = 0.5
_SOLVES_PER_DIGIT = 2.0  # Like the latest one, for each digit of the gradient norm.
# One lesson for each step gives rough weights, so they must promise more than in L-BFGS.
_WORTHWHILE = 0.5


@dataclass(frozen=True)
class Newton(Direction):
    """H solves Hess f H = grad f roughly. The settings are named as in `TrustRegions`."""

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
        guide = NewtonState(self, objective, hessians, scale)
        return guide if scale else AdaptiveState(objective, guide, None)


class NewtonState(PreconditionedState):
    """Keeps a radius as a trust region does, but leaves a bad step to the line search."""

    work_per_evaluation = DIFFERENCE_PRODUCT

    def __init__(
        self,
        settings: Newton,
        objective: Objective,
        hessian: Hessians,
        scale: Scale | None,
    ) -> None:
        self._settings, self._objective, self._hessian = settings, objective, hessian
        geometry = objective.geometry
        self._learns = scale is None and can_learn(geometry)
        self._scale, self._method = scale and self._tangential(scale), "Newton"
        self._allowance = math.inf
        self._largest_norm = 0.0

    def _tangential(self, scale: Scale) -> Scale:
        """The Hessian means nothing off the tangent space, which a scaling may leave."""
        geometry = self._objective.geometry
        return lambda point, vector: geometry.tangent(point, scale(point, vector))

    def use(self, measured: Scale | None) -> None:
        self._scale = measured
        self._learns = measured is None and can_learn(self._objective.geometry)
        self._method = "Newton, measured scaling" if measured else "Newton"

    def allow(self, work: float) -> None:
        self._allowance = work / self.work_per_evaluation

    def work_left(self, current: Iterate, goal: float) -> float:
        """The gradient norm says little until the last steps, so go by the latest inner solve."""
        digits = math.log10(max(current.gradient_norm / goal, 1.0))
        return EXACT_PRODUCT * self._latest.products * digits * _SOLVES_PER_DIGIT

    def __call__(self, current: Iterate, last: Step | None, target: float) -> SearchDirection:
        geometry, settings = self._objective.geometry, self._settings
        if last is None:
            self._radius = settings.Delta0 or self._first_radius(current)
        else:
            self._adapt_radius(last)
        self._radius = min(self._radius, settings.Delta_bar or math.inf)
        if self._learns:
            self._scale = self._choose_scale(current, last)
        self._largest_norm = max(self._largest_norm, current.gradient_norm)
        self._latest = truncated_cg.solve(
            geometry, current, self._hessian(current), self._scale, self._limits(current, target)
        )
        H = self._latest.direction
        # The weight fades, or a normal component would spoil the fast convergence at the end.
        self._gradient_weight = geometry.norm(current.point, H) / self._largest_norm
        return SearchDirection(H, H, self._method)

    def like_gradient(self, vector: Vector) -> Vector:
        return vector * self._gradient_weight

    def _first_radius(self, current: Iterate) -> float:
        reach = step_scale(self._objective, current)
        is_surveyed = self._objective.geometry.is_unbounded
        return _FIRST_RADIUS * (reach if is_surveyed else min(reach, current.rounding_scale))

    def _limits(self, current: Iterate, target: float) -> truncated_cg.Limits:
        settings, norm = self._settings, current.gradient_norm
        share = min(settings.kappa, (norm / self._largest_norm) ** settings.theta)
        floor = max(_OVERSOLVING * target, current.gradient_noise)
        residual = max(share * norm, min(floor, 0.5 * norm))
        most = settings.maxinner
        if most is None:
            dimension = max(self._objective.geometry.manifold.dim, 1)
            most = max(min(_PRODUCTS_PER_UNKNOWN * dimension, self._allowance), settings.mininner)
        return truncated_cg.Limits(self._radius, residual, settings.mininner, most)

    def _adapt_radius(self, last: Step) -> None:
        tau, slope, is_cut = last.tau, last.curve.slope, self._latest.is_cut
        predicted = tau * slope - tau * tau * (slope - self._latest.gain)
        agreement = -last.change / predicted if predicted > last.end.cost_noise else 1.0
        if last.curve.has_normal:
            # Then tau is the normal component's doing, and says nothing of the model.
            self._radius = 2 * last.curve.speed if is_cut else self._radius
            self._radius = min(self._radius, self._objective.geometry.step_scale(last.end.point))
        elif tau < last.trial:
            self._radius = max(last.length, self._radius / 4) if is_cut else last.length
        elif agreement < 0.25:
            self._radius = last.length / 2
        elif agreement > 0.7 and is_cut:
            # The geometry's reach limits the step anyway.
            longest = 4 * self._objective.geometry.step_scale(last.end.point)
            self._radius = min(
                self._radius * (4 if agreement > 0.9 else 2), max(longest, self._radius)
            )

    def _choose_scale(self, current: Iterate, last: Step | None) -> Scale | None:
        geometry, point = self._objective.geometry, current.point
        learned = self.learned or LearnedScaling(geometry, point)
        self.learned = learned
        if last is not None:
            s, y = self._latest.direction, self._latest.image
            before = last.curve.origin.point
            sy = geometry.inner(before, s, y)
            if sy > 0:
                learned.observe(before, s, y, sy)
        return self._tangential(learned) if learned.share < _WORTHWHILE else None
