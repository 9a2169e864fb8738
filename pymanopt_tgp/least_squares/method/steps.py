"""The step rule of Levenberg-Marquardt: tau is 1, and a rejected step is solved again.

A step is judged by the ratio of its gain to the predicted one, in each component on its own: a
part of the problem that shares no term with the rest. A step that falls short gets one second-order
correction. Where rounding hides both gains, the model is believed.
"""

import math
from typing import NamedTuple

import numpy as np

from pymanopt_tgp.control.options import Options
from pymanopt_tgp.control.status import Status
from pymanopt_tgp.directions.base import Direction
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.reliability import Reliability
from pymanopt_tgp.least_squares.method.direction import LevenbergMarquardt
from pymanopt_tgp.steps.curve import Curve, Step

# A step is taken if its ratio is above this.
_ACCEPTABLE = 1e-4
# After a step that gains less than this share of the cost, a dense run takes central differences.
_NEAR_THE_END = 1e-7


class _Trial(NamedTuple):
    """A step in coordinates, the iterate that it leads to, and each component's gain and ratio."""

    step: np.ndarray
    end: Iterate | None
    gains: np.ndarray
    ratios: np.ndarray


class DampedSteps:
    def __init__(self, direction: Direction, reliability: Reliability, options: Options) -> None:
        assert isinstance(direction, LevenbergMarquardt)
        self._direction = direction
        self._objective = direction.objective

    def __call__(self, curve: Curve, last: Step | None) -> Step:
        direction, origin = self._direction, curve.origin
        first = direction.proposal.step
        while True:
            trial = self._best_trial(curve if direction.proposal.step is first else None)
            ratios = trial.ratios
            is_taken = direction.proposal.is_active & (ratios > _ACCEPTABLE)
            if is_taken.any():
                step, end = self._restricted(trial, is_taken)
                self._choose_differences()
                if self._objective.differentiate(end):
                    direction.learn(ratios)
                    direction.note_step(step, trial.gains, ratios)
                    if step is not first:
                        curve = Curve(self._objective, origin, direction.search_direction(step))
                    return Step(curve, end, 1.0, 1.0)
                ratios = np.full_like(ratios, -np.inf)
            is_finite = np.isfinite(ratios[direction.proposal.is_active]).any()
            direction.failure = Status.LINE_SEARCH_FAILED if is_finite else Status.NON_FINITE
            direction.learn(ratios)
            direction.propose(origin)

    def _try(self, step: np.ndarray, curve: Curve | None = None) -> _Trial:
        """`curve` is that of the step, if it is known."""
        direction, objective = self._direction, self._objective
        at = direction.model.coordinates
        point = objective.geometry.move(at.point, curve.whole, 1.0) if curve else at.moved(step)
        end = objective.evaluate(point)
        if end.residuals is None:
            return self._judged(step, end, np.full(direction.components.count, -math.inf))
        gains = direction.components.sum_of_residuals(direction.model.costs - end.residuals.costs)
        return self._judged(step, end, np.fmax(gains, -math.inf))

    def _best_trial(self, curve: Curve | None) -> _Trial:
        """In each component the proposed step, or its correction if that gains more."""
        direction, proposal = self._direction, self._direction.proposal
        trial = self._try(proposal.step, curve)
        shares = proposal.gains / direction.standing.costs
        is_wanted = direction.damping.wants_correction(trial.ratios, shares)
        is_wanted &= proposal.is_active & (trial.gains > -math.inf)
        if not (is_wanted.any() and trial.end):
            return trial
        step = direction.corrected(trial.end.residuals.flat, is_wanted)
        if step is None:
            return trial
        other = self._try(step)
        is_downhill = direction.components.dot(direction.model.gradient, step) < 0
        is_better = is_downhill & (other.gains > trial.gains)
        if not is_better.any():
            return trial
        if is_better.all():
            return other
        step = np.where(direction.components.spread(is_better), step, trial.step)
        return self._judged(step, None, np.where(is_better, other.gains, trial.gains))

    def _judged(self, step: np.ndarray, end: Iterate | None, gains: np.ndarray) -> _Trial:
        predicted, noise = self._direction.proposal.gains, self._direction.standing.noise
        is_hidden = (predicted <= noise) & (gains >= -noise)
        return _Trial(step, end, gains, np.where(is_hidden, 1.0, gains / predicted))

    def _restricted(self, trial: _Trial, is_taken: np.ndarray) -> tuple[np.ndarray, Iterate]:
        """The step in the components that take it, and its end."""
        direction = self._direction
        if trial.end and (is_taken == direction.proposal.is_active).all():
            return trial.step, trial.end
        step = np.where(direction.components.spread(is_taken), trial.step, 0.0)
        return step, self._objective.evaluate(direction.model.coordinates.moved(step))

    def _choose_differences(self) -> None:
        direction, linearizer = self._direction, self._objective.linearizer
        if (
            linearizer.is_dense
            and direction.proposal.gains[0] <= _NEAR_THE_END * direction.standing.costs[0]
        ):
            linearizer.intervals.is_central = True
