"""The direction of Levenberg-Marquardt: H = M grad f, with the scaling M = (J'J + lambda D^2)^-1.

D holds the norms of J's columns, so that the step does not depend on the units. Most rules for
lambda keep an earlier norm if it was larger (Moré, "The Levenberg-Marquardt algorithm:
implementation and theory", 1978). Where the cost falls slowly, L-BFGS pairs (s, y) correct M.

A step that would cross a bound is solved again, with the coordinates that cross fixed on the bound.
Each component, which is a part of the problem that shares no term with the rest, has its own step.
"""

from typing import NamedTuple

import numpy as np

from pymanopt_tgp.evaluation.hessians import Hessians
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.least_squares.algebra.components import Components
from pymanopt_tgp.least_squares.linearization.model import Model
from pymanopt_tgp.least_squares.method.damping import POOR, Damping, Inverse
from pymanopt_tgp.least_squares.method.dense import TrustRegion
from pymanopt_tgp.least_squares.method.marquardt import Marquardt
from pymanopt_tgp.least_squares.method.objective import LeastSquaresObjective
from pymanopt_tgp.least_squares.method.pairs import Pairs
from pymanopt_tgp.least_squares.method.standing import Standing
from pymanopt_tgp.step.curve import SearchDirection, Step
from pymanopt_tgp.step.direction import Direction
from pymanopt_tgp.support.flags import every, some
from pymanopt_tgp.support.options import Options
from pymanopt_tgp.support.status import Halt, NoStep, Status

# Pairs are kept from steps that gain less than this share of the cost.
_SLOW = 0.2
# All components get a more accurate Jacobian once more than this share of them seem to need one.
_FEW = 0.01
# How often a step is solved again for the bounds. What crosses them after that is clipped.
_BOUND_ROUNDS = 4


class Proposal(NamedTuple):
    """A step s = -H in coordinates. The other arrays have an entry for each component.

    Attributes:
        gains: The gain that the model predicts.
        is_active: Whether the component moves.
        inverse: The M that gave the step, without the pairs.
    """

    step: np.ndarray
    gains: np.ndarray
    is_active: np.ndarray
    inverse: Inverse


class LevenbergMarquardt(Direction):
    """The state of one run. The test of convergence and the step rule work on it too.

    Attributes:
        model: The model at the current iterate. It and the next four exist after `assess`.
        D: The diagonal of D.
        damping: The rule for lambda.
        components: The parts of the problem that share no term.
        standing: Which components have converged.
        proposal: The latest step.
        failure: The status to end with if no step is found.
    """

    model: Model
    D: np.ndarray
    damping: Damping
    components: Components
    standing: Standing
    proposal: Proposal

    def __init__(self, hessians: Hessians, options: Options) -> None:
        assert isinstance(hessians.objective, LeastSquaresObjective)
        self.objective = hessians.objective
        self.failure = Status.LINE_SEARCH_FAILED
        self._has_tolerance = options.min_gradient_norm is not None
        self._has_started = False
        self._has_measured_noise = False
        self._has_woken_columns = False
        self._taken: tuple[np.ndarray, np.ndarray] | None = None

    def _start(self, model: Model) -> None:
        linearizer = self.objective.linearizer
        self.components = linearizer.components
        rows = self.components.sum_of_residuals(np.ones(len(model.residuals)))
        is_dense = bool(linearizer.is_dense)
        self.standing = Standing(self.components, rows, is_dense, self._has_tolerance)
        self.damping = (
            TrustRegion() if is_dense else Marquardt(self.components, rows, linearizer.graph)
        )
        self._pairs = Pairs(self.components)
        self.D = model.norms
        self._has_started = True

    def assess(self, current: Iterate) -> None:
        """Go on to the iterate's model, and find the gain that is left."""
        model = current.residuals.model
        if model is None:
            raise Halt(Status.MAX_COST_EVALUATIONS)
        if not self._has_started:
            self._start(model)
        elif model is self.model:
            return
        else:
            self._learn_from_change(model)
        self._taken = None
        self.model = model
        self.D = (
            np.maximum(model.norms, self.D) if self.damping.keeps_largest_norms else model.norms
        )
        self.standing.update(model, self.objective.eps)
        self.standing.note_remaining(*self.damping.update(model, self.D, self.standing.negligible))
        self._lacks_accuracy = self.damping.is_limited_by_accuracy
        if np.count_nonzero(self._lacks_accuracy) > _FEW * self.components.count:
            self.objective.linearizer.intervals.is_central = True

    def _learn_from_change(self, model: Model) -> None:
        """Update the pairs and the standing, on the way from the present model to this one."""
        if self._taken and every(model.is_free == self.model.is_free):
            step, is_wanted = self._taken
            self._pairs.add(step, (model.gradient - self.model.gradient) * model.is_free, is_wanted)
        else:
            self._pairs.drop()
        if model.is_central and not self.model.is_central:
            self.standing.restart()  # Steps may have failed by the error of forward differences.

    def improve_model(self, current: Iterate) -> bool:
        """Before a run ends, make its Jacobian more accurate if that may matter, and assess it.

        Returns:
            Whether there is a new model.
        """
        if self.standing.is_exact:
            return False
        if not (self.objective.check_jacobian(current) or self._improve_differences(current)):
            return False
        self.damping.restart()
        self.standing.restart()
        self.assess(current)
        return True

    def _improve_differences(self, current: Iterate) -> bool:
        """Measure noise, turn to central differences, or look at zero columns again: each once."""
        linearizer = self.objective.linearizer
        intervals = linearizer.intervals
        is_forward = linearizer.takes_differences and not self.model.is_central
        # Whether components have stopped although a single coordinate could still gain.
        is_unexplained = self.standing.can_gain(intervals.extents()).mean() > _FEW
        always_ends_central = linearizer.is_dense or self._has_tolerance
        shows_errors = self.standing.has_failed_early or some(self._lacks_accuracy)
        if is_unexplained and not self._has_measured_noise:
            self._has_measured_noise = True
            self.objective.measure_noise(current)
            intervals.is_central = True
        elif is_forward and (always_ends_central or shows_errors):
            intervals.is_central = True
        elif not self._has_woken_columns and linearizer.wake_columns():
            self._has_woken_columns = True
        else:
            return False
        return self.objective.relinearize(current)

    def __call__(self, current: Iterate, last: Step | None, target: float) -> SearchDirection:
        return self.search_direction(self.propose(current).step)

    def search_direction(self, step: np.ndarray) -> SearchDirection:
        H = self.model.coordinates.vector(-step)
        return SearchDirection(H, H, "Levenberg-Marquardt")

    def propose(self, current: Iterate) -> Proposal:
        """The next step, which is downhill. Raises NoStep if every component is done."""
        self.assess(current)
        while True:
            if not some(self.standing.is_active) and not self.improve_model(current):
                raise NoStep(self.failure)
            self.objective.check_time()
            step, gains, inverse = self._solve()
            self.standing.note_proposal(gains)
            is_active = self.standing.is_active
            is_downhill = is_active & (gains > 0)
            if not every(is_active):
                step = np.where(self.components.spread(is_active), step, 0.0)
            self.proposal = Proposal(step, gains, is_active, inverse)
            if some(is_active) and every(is_downhill == is_active):
                return self.proposal
            # An uphill step counts as failed. The others get a ratio that changes nothing.
            self.learn(np.where(is_downhill, 0.5, -np.inf))

    def _solve(self) -> tuple[np.ndarray, np.ndarray, Inverse]:
        """The step, its predicted gains, and M."""
        model = self.model
        dot = self.components.dot
        inverse = self.damping.inverse(model.is_free, model.gradient)
        step = -self._pairs.times(inverse, model.gradient)
        is_cut = np.zeros(self.components.count, bool)
        if model.coordinates.has_limits:
            is_cut = self.components.any(self.within_limits(step) != step)
        is_by_pairs = self._pairs.is_used
        if some(is_by_pairs):
            is_unfit = is_by_pairs & (is_cut | ~self.damping.allows(self._lengths(step)))
            if some(is_unfit):
                self._pairs.drop(is_unfit)
                return self._solve()
        if some(is_cut):
            step, inverse = self._solve_within_limits(step, inverse)
        elif self.damping.is_outdated or every(is_by_pairs):
            return step, dot(model.gradient, step) / -2, inverse
        falls = -dot(model.gradient, step)
        image = model.jacobian.times(step)
        curvatures = self.components.dot_of_residuals(image, image)
        return step, np.where(is_by_pairs, falls / 2, falls - curvatures / 2), inverse

    def _solve_within_limits(
        self, step: np.ndarray, inverse: Inverse
    ) -> tuple[np.ndarray, Inverse]:
        model = self.model
        is_free = self.model.is_free
        for _ in range(_BOUND_ROUNDS):
            inside = self.within_limits(step)
            is_crossing = inside != step
            if not some(is_crossing):
                break
            is_free = is_free & ~is_crossing
            fixed = np.where(is_free, 0.0, inside)
            gradient = model.gradient + model.jacobian.transposed_times(model.jacobian.times(fixed))
            inverse = self.damping.inverse(is_free, gradient)
            step = fixed - inverse(gradient)
        return self.within_limits(step), inverse

    def within_limits(self, step: np.ndarray) -> np.ndarray:
        """The step, cut at the bounds and at the longest steps."""
        at = self.model.coordinates
        if not at.has_limits:
            return step
        beyond = 1 + 4 * np.finfo(float).eps  # Rounding must not leave an entry just inside.
        return step.clip(
            -np.minimum(at.below * beyond, at.longest), np.minimum(at.above * beyond, at.longest)
        )

    def _lengths(self, step: np.ndarray) -> np.ndarray:
        """|D s| for each component."""
        scaled = self.D * step
        return np.sqrt(self.components.dot(scaled, scaled))

    def corrected(self, residuals: np.ndarray, is_wanted: np.ndarray) -> np.ndarray | None:
        """The proposed step with a second-order correction, from the residuals at its end.

        Their defect r(s) - r - J s is half their second derivative along s. The correction is the
        step that removes it, as in Transtrum and Sethna's geodesic acceleration. None if it is too
        long to be trusted in all components that want it.
        """
        model = self.model
        step = self.proposal.step
        defect = model.weighted(residuals) - model.residuals - model.jacobian.times(step)
        defect[~np.isfinite(defect)] = 0.0
        correction = self.proposal.inverse(model.jacobian.transposed_times(defect))
        is_trusted = is_wanted & (self._lengths(correction) <= 0.75 * self._lengths(step))
        if not some(is_trusted):
            return None
        return self.within_limits(
            np.where(self.components.spread(is_trusted), step - correction, step)
        )

    def learn(self, ratios: np.ndarray) -> None:
        """Adapt to the proposal's ratios of actual to predicted gain.

        After a poor step, the pairs and an M of an earlier iterate are dropped first. Only a step
        without those raises lambda.
        """
        proposal = self.proposal
        damping = self.damping
        is_poor = proposal.is_active & ~(ratios >= POOR)
        is_excused = is_poor & (self._pairs.is_used | damping.is_outdated)
        damping.adapt(ratios, self._lengths(proposal.step), proposal.is_active & ~is_excused)
        self.standing.note_outcome(is_poor & ~is_excused)
        if some(is_excused):
            self._pairs.blame(is_excused)
            if damping.is_outdated:
                damping.renew()

    def note_step(self, step: np.ndarray, gains: np.ndarray, ratios: np.ndarray) -> None:
        """Remember the step that was taken, for a pair."""
        is_slow = gains < _SLOW * self.standing.costs
        self._taken = step, is_slow & (ratios >= POOR)

    def forget(self) -> None:
        self._taken = None
        self._pairs.drop()
