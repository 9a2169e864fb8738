"""The step rule of Levenberg-Marquardt: steps are whole, and a rejected one is solved again.

A step is judged by the ratio of its gain to the predicted one, in each component on its own: a
part of the problem that shares no term with the rest. A step that falls short gets one second-order
correction. Where rounding would hide the predicted gain, and the cost has not risen, the model is
believed.
"""

import math
from typing import NamedTuple

import numpy as np

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.reliability import Reliability
from pymanopt_tgp.least_squares.method.direction import LevenbergMarquardt
from pymanopt_tgp.step.curve import Curve, Step
from pymanopt_tgp.step.direction import Direction
from pymanopt_tgp.support.flags import every, some
from pymanopt_tgp.support.options import Options
from pymanopt_tgp.support.status import Status

# A step is taken if its ratio is above this.
_ACCEPTABLE = 1e-4
# Once the predicted gain is below this share of the cost, a dense run takes central differences.
_NEAR_THE_END = 1e-7


class _Trial(NamedTuple):
    """A step in coordinates, the iterate that it leads to, and each component's gain and ratio."""

    step: np.ndarray
    end: Iterate | None
    gains: np.ndarray
    ratios: np.ndarray


class DampedSteps:
    """Tries proposals until one lowers some component's cost, or `propose` raises NoStep."""

    def __init__(self, direction: Direction, reliability: Reliability, options: Options) -> None:
        assert isinstance(direction, LevenbergMarquardt)
        self._direction = direction
        self._objective = direction.objective

    def __call__(self, curve: Curve, last: Step | None) -> Step:
        direction = self._direction
        origin = curve.origin
        first = direction.proposal.step
        while True:
            trial = self._best_trial(curve if direction.proposal.step is first else None)
            ratios = trial.ratios
            is_taken = direction.proposal.is_active & (ratios > _ACCEPTABLE)
            if some(is_taken):
                step, end = self._restricted(trial, is_taken)
                self._choose_differences()
                if self._objective.differentiate(end):
                    direction.learn(ratios)
                    direction.note_step(step, trial.gains, ratios)
                    if step is not first:
                        curve = Curve(self._objective, origin, direction.search_direction(step))
                    return Step(curve, end, 1.0, 1.0)
                ratios = np.full_like(ratios, -np.inf)
            is_finite = some(np.isfinite(ratios[direction.proposal.is_active]))
            direction.failure = Status.LINE_SEARCH_FAILED if is_finite else Status.NON_FINITE
            direction.learn(ratios)
            direction.propose(origin)

    def _try(self, step: np.ndarray, curve: Curve | None = None) -> _Trial:
        """Evaluate the residuals at the end of a step. If given, `curve` leads there."""
        direction = self._direction
        objective = self._objective
        at = direction.model.coordinates
        point = objective.geometry.move(at.point, curve.whole, 1.0) if curve else at.moved(step)
        end = objective.evaluate(point)
        if end.residuals is None:
            return self._judged(step, end, np.full(direction.components.count, -math.inf))
        gains = direction.components.sum_of_residuals(direction.model.costs - end.residuals.costs)
        return self._judged(step, end, np.fmax(gains, -math.inf))  # NaN becomes -inf.

    def _best_trial(self, curve: Curve | None) -> _Trial:
        """In each component the proposed step, or its correction if that gains more."""
        direction = self._direction
        proposal = self._direction.proposal
        trial = self._try(proposal.step, curve)
        shares = proposal.gains / direction.standing.costs
        is_wanted = direction.damping.wants_correction(trial.ratios, shares)
        is_wanted &= proposal.is_active & (trial.gains > -math.inf)
        if not (some(is_wanted) and trial.end):
            return trial
        step = direction.corrected(trial.end.residuals.flat, is_wanted)
        if step is None:
            return trial
        other = self._try(step)
        is_downhill = direction.components.dot(direction.model.gradient, step) < 0
        is_better = is_downhill & (other.gains > trial.gains)
        if not some(is_better):
            return trial
        if every(is_better):
            return other
        step = np.where(direction.components.spread(is_better), step, trial.step)
        return self._judged(step, None, np.where(is_better, other.gains, trial.gains))

    def _judged(self, step: np.ndarray, end: Iterate | None, gains: np.ndarray) -> _Trial:
        """The trial with these actual gains. Its ratio is 1 where the model is believed."""
        predicted = self._direction.proposal.gains
        noise = self._direction.standing.noise
        ratios = gains / predicted
        is_small = predicted <= noise
        if some(is_small):
            ratios[is_small & (gains >= -noise)] = 1.0
        return _Trial(step, end, gains, ratios)

    def _restricted(self, trial: _Trial, is_taken: np.ndarray) -> tuple[np.ndarray, Iterate]:
        """The step in the components that take it, and its end."""
        direction = self._direction
        if trial.end and every(is_taken == direction.proposal.is_active):
            return trial.step, trial.end
        step = np.where(direction.components.spread(is_taken), trial.step, 0.0)
        return step, self._objective.evaluate(direction.model.coordinates.moved(step))

    def _choose_differences(self) -> None:
        """Turn to central differences near the end of a dense run."""
        direction = self._direction
        linearizer = self._objective.linearizer
        is_near_the_end = direction.proposal.gains[0] <= _NEAR_THE_END * direction.standing.costs[0]
        if linearizer.is_dense and is_near_the_end:
            linearizer.intervals.is_central = True
