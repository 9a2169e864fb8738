"""The loop of the Levenberg-Marquardt method: how a step is chosen, and when a fit stops.

Near a point, the cost |r|^2 / 2 of the residuals r is modelled by |r + J s|^2 / 2, where J is their
Jacobian and s a step. A "gain" is a fall of the cost. A step's "ratio" is its actual gain over the
one that the model predicts. Each pass of the loop does this:

1. Propose the step s = -(J'J + lambda D^2)^-1 J'r, within any bounds. D is a diagonal of J's
   column norms. For a small component, lambda is the least that keeps s within a trust region.
   For a large one it starts at 0, and only stage 4 changes it.
2. If its ratio is below 3/4, try it once more with a correction for the curvature of r, and keep
   the trial that gains more. A large component also corrects some good steps.
3. Accept it if it gains, and make the model at its end. That model may still refuse it.
4. Raise the damping lambda if the ratio is below 1/4, which shortens the next step. Lower it if the
   ratio is above 3/4.

`Steps` does the algebra of stages 1, 2 and 4. Where the cost falls slowly, it adds the curvature
that J'J lacks. It learns that from how the gradient or J has changed over the latest steps.

A problem may consist of "components" that share no term, such as many separate fits. Each has its
own steps and stops on its own, so the arrays here have an entry for each. A component is "small" if
it is solved as a dense matrix, and "large" if by a sparse factor.

`Stopping` says when a component stops. J is at first "rough", from forward differences. Near the
end it comes from central ones, and if a component is stuck it also allows for the measured noise
of r. Once all components have stopped, they go on if such a better model may matter. Otherwise the
run ends, as it does at the user's tolerance for the gradient. It has converged unless a component
is stuck, that tolerance is not met, or the user's Jacobian is wrong.
"""

import math
import time
from typing import NamedTuple

import numpy as np

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.least_squares.algebra.components import Components
from pymanopt_tgp.least_squares.linearization.linearizer import Linearizer
from pymanopt_tgp.least_squares.linearization.model import Accuracy, Model
from pymanopt_tgp.least_squares.method.solver import GOOD, POOR
from pymanopt_tgp.least_squares.method.steps import Proposal, Steps
from pymanopt_tgp.least_squares.residuals.parts import Definition, Values
from pymanopt_tgp.solver.recorder import Recorder
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.flags import every, some
from pymanopt_tgp.support.options import Options
from pymanopt_tgp.support.status import Status

# Gains are measured as shares of the cost. With m residuals, a share e is left at a distance of
# about sqrt(e m) standard deviations from the minimum.
# A small component is solved almost to rounding.
_NEGLIGIBLE_IF_SMALL = 1e-15
# Each step of a large one takes a sparse factor, so it stops earlier: at this share for each of its
# residuals, but at most at `_MOST_NEGLIGIBLE`.
_NEGLIGIBLE_PER_RESIDUAL = 2e-11
_MOST_NEGLIGIBLE = 1e-7
# A gain below this share is minor.
_MINOR_IF_SMALL = 1e-8
_MINOR_IF_LARGE = 1e-6
# Minor gains have stopped falling if this many steps in a row have not halved them.
_PATIENCE = 5
# A slope is level if, over the typical size of its unknown, it changes the cost by this share.
_LEVEL = 1e-5
# A point is near the minimum if the share `_NEAR` / m is left: a third of a standard deviation.
_NEAR = 0.1
# Below this share, forward differences are too rough for a small component.
_ROUGH_GAIN = 1e-7
# A step is accepted if its ratio is above this.
_ACCEPTABLE = 1e-4
# A step is corrected if its ratio is below `GOOD`. For a large component, that one call often saves
# a Jacobian and its factor. So its step is also corrected if the ratio is above `_TIMID`, as under
# a robust loss, or if it is "unlimited" and gains the share `_LONG`. Only a large component's step
# counts as unlimited, when its lambda is 0.
_TIMID = 1.25
_LONG = 1e-2
# An unlimited first step from a far start can throw an unknown so far that it loses its effect on
# the residuals, and never comes back. So it needs the ratio `_EXACT`, or must leave each column of
# J the share `_LEAST_KEPT` of its norm.
_EXACT = 0.99
_LEAST_KEPT = 0.25


class Stopping:
    """The rule for stopping. A component stops in any of three cases:

    - The undamped step would gain a negligible share of its cost, or only what rounding explains.
    - Its steps have failed, and become so short that they would gain no more than that.
    - The gain that the model promises stays minor, and stops falling.

    The last two are needed at a minimum where J is singular, or which lies at infinity. There the
    undamped step promises a gain for ever. In each case the component has converged, unless moving
    a single unknown would still gain. Then it is "stuck", as at a kink.

    Args:
        components: The components.
        has_tolerance: Whether the user has given one for the gradient. Then only rounding makes a
            gain negligible, and large components are held to the standard of small ones.

    Attributes:
        is_strict: Whether a component is held to that standard.
        is_active: Whether it goes on.
        is_stuck: Whether it has stopped without converging.
        is_exact: Whether its residuals are no more than rounding errors.
        costs: Its cost. This and the next two are set by `measure`.
        noise: The error of that cost.
        negligible: The gain at which it stops.
    """

    def __init__(self, components: Components, has_tolerance: bool) -> None:
        count = components.count
        self._components = components
        self.is_strict = components.is_small | has_tolerance
        if_large = np.minimum(_NEGLIGIBLE_PER_RESIDUAL * components.observations, _MOST_NEGLIGIBLE)
        if_strict = 0.0 if has_tolerance else _NEGLIGIBLE_IF_SMALL
        self._negligible_shares = np.where(self.is_strict, if_strict, if_large)
        self._minor_shares = np.where(self.is_strict, _MINOR_IF_SMALL, _MINOR_IF_LARGE)
        self.is_active = np.ones(count, bool)
        self.is_stuck = np.zeros(count, bool)
        self.is_exact = np.zeros(count, bool)
        self._record = np.full(count, math.inf)  # The last gain that halved, or was not minor.
        self._idle_steps = np.zeros(count, int)  # The steps since then.

    def measure(self, model: Model) -> None:
        """Go on to a new model."""
        dot = self._components.dot_of_residuals
        errors = model.eps * model.magnitudes  # The rounding error or noise of each residual.
        self.costs = self._components.sum_of_residuals(model.values.costs)
        self.noise = 2 * dot(errors, np.abs(model.residuals))
        self._floor = dot(errors, errors) / 2  # The cost of residuals that are only errors.
        self.negligible = self._negligible_shares * self.costs + self._floor
        self.is_exact |= self.costs <= self._floor

    def stops_at(self, gains: np.ndarray, has_moved: np.ndarray | bool) -> np.ndarray:
        """Note the gains that the undamped step promises, and test the first and the last case."""
        is_minor = gains <= self._minor_shares * self.costs + self.noise
        is_idle = is_minor & (gains > self._record / 2)
        self._idle_steps = (self._idle_steps + has_moved) * is_idle
        self._record = np.where(is_idle, self._record, gains)
        return self.is_active & ((gains <= self.negligible) | (self._idle_steps >= _PATIENCE))

    def stops_after_failure(self, gains: np.ndarray, is_rough: bool) -> np.ndarray:
        """Test the second case, with the gains of the steps that follow failed ones.

        If the model is rough, a better one is the remedy, so a minor gain is no reason to go on.
        """
        least = np.maximum(self.negligible, self.noise)
        if is_rough:
            least = np.maximum(least, self.is_strict * self._minor_shares * self.costs)
        return self.is_active & ~(np.abs(gains) > least)

    def stop(
        self, is_stopped: np.ndarray, model: Model, extents: np.ndarray, D: np.ndarray
    ) -> None:
        """Stop these components, and find which are stuck.

        `extents` are the unknowns' typical sizes, and D is as in the step.

        By the model, an unknown with the slope g and the column J_j can gain g^2 / (2 |J_j|^2).
        That is wrong where the column vanishes at the minimum, as for the residual x^2 + 1, so a
        level slope does not count. From a start that is far too small, every slope is tiny beside
        the cost. So it must also be level beside |D extents| |r|, which is about how much the cost
        can change over the unknowns' typical sizes.
        """
        components = self._components
        slopes = np.abs(model.projected_gradient())
        minor = self._minor_shares * self.costs + 10 * self.noise + self._floor
        can_gain = (slopes / model.norms) ** 2 / 2 > components.spread(minor)
        effects = components.spread(components.norms(D * extents) * np.sqrt(self.costs))
        effects = np.where(model.is_significant(), effects, math.inf)
        is_steep = slopes * extents > _LEVEL * np.minimum(components.spread(self.costs), effects)
        self.is_stuck = self.is_stuck | (is_stopped & components.any(can_gain & is_steep))
        self.is_active = self.is_active & ~is_stopped


class _Trial(NamedTuple):
    """A step, the residuals at its end if known, and each component's actual gain and ratio."""

    step: np.ndarray
    values: Values | None
    gains: np.ndarray
    ratios: np.ndarray


class Loop:
    """One run.

    Args:
        linearizer: It makes the models. Its evaluator counts the calls of the user's functions.
        model: The model at the start.
        recorder: It keeps the log, and calls the callback.
        options: They have the limits. With `min_gradient_norm`, the run converges only below that.

    Attributes:
        model: The model at the current point.
    """

    def __init__(
        self, linearizer: Linearizer, model: Model, recorder: Recorder, options: Options
    ) -> None:
        self.model = model
        self._linearizer = linearizer
        self._recorder = recorder
        self._options = options
        self._tolerance = options.min_gradient_norm
        self._components = linearizer.components
        self._steps = Steps(linearizer, model)
        self._gradient = model.projected_gradient()
        self._near_shares = _NEAR * self._components.is_small / self._components.observations
        # The cost at the latest point that was near the minimum, by a J whose columns all exceed
        # their errors.
        self._near_costs = np.full(self._components.count, math.inf)
        self._activate_all(Accuracy.ROUGH)

    def _activate_all(self, accuracy: Accuracy) -> None:
        """Let all components go on, with models of this accuracy."""
        self._accuracy = accuracy
        self._stopping = Stopping(self._components, self._tolerance is not None)
        self._has_failed = np.zeros(self._components.count, bool)  # Its latest step was poor.
        # Whether its latest poor step led to residuals that are not finite.
        self._is_outside = np.zeros(self._components.count, bool)
        # What the user's function raised at the latest poor trial, if it did.
        self._error: Exception | None = None

    @property
    def _is_rough(self) -> bool:
        """Whether the model comes from forward differences."""
        return self._accuracy is Accuracy.ROUGH and self._linearizer.takes_differences

    def run(self) -> Status:
        """Take steps until the run ends, and say why. The evaluator may raise `Halt` instead."""
        self._examine(has_moved=True)
        while True:
            if self._meets_tolerance() or not some(self._stopping.is_active):
                if not self._improve_model():
                    return self._verdict()
            elif limit := self._limit():
                return limit
            else:
                self._try_step()

    def _examine(self, has_moved: np.ndarray | bool) -> None:
        """Find the gain that the current model promises, and stop the components that are done."""
        stopping = self._stopping
        stopping.measure(self.model)
        gains = self._steps.update(self.model, stopping.is_active, stopping.negligible)
        if some(is_near := stopping.is_active & (gains < self._near_shares * stopping.costs)):
            is_near &= ~self._components.any(~self.model.is_significant())
            self._near_costs[is_near] = stopping.costs[is_near]
        self._stop(stopping.stops_at(gains, has_moved))

    def _stop(self, is_stopped: np.ndarray) -> None:
        if some(is_stopped):
            self._stopping.stop(is_stopped, self.model, self._linearizer.extents(), self._steps.D)

    def _try_step(self) -> None:
        """One pass of the loop. The point stays as it is unless some component accepts its step."""
        stopping = self._stopping
        proposal = self._steps.propose(stopping.is_active)
        if some(self._has_failed):
            self._stop(
                self._has_failed & stopping.stops_after_failure(proposal.gains, self._is_rough)
            )
        is_moving = stopping.is_active & (proposal.gains > 0)  # An uphill step counts as failed.
        proposal = proposal._replace(step=self._only(proposal.step, is_moving))
        trial = self._evaluate(proposal.step, proposal.gains, is_moving)
        trial = self._correct(trial, proposal, is_moving)
        accuracy = self._next_accuracy(proposal.gains)
        ratios, is_taken, model = self._accept(trial, proposal, accuracy)
        self._has_failed = self._steps.adapt(proposal, ratios, stopping.is_active)
        if some(is_tried := self._has_failed & is_moving):
            self._is_outside = np.where(is_tried, ratios == -math.inf, self._is_outside)
        if model is None:
            return
        step = self._only(trial.step, is_taken)
        self._steps.learn(step, model, trial.gains / stopping.costs, np.where(is_taken, ratios, 0))
        if accuracy is not self._accuracy:
            self._activate_all(accuracy)
        self._move(step, model)
        self._examine(has_moved=is_taken)

    def _only(self, step: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
        """The step, with zeros outside these components."""
        return step if every(is_kept) else np.where(self._components.spread(is_kept), step, 0.0)

    def _evaluate(self, step: np.ndarray, predicted: np.ndarray, is_moving: np.ndarray) -> _Trial:
        """Where the residuals are not finite, or a component does not move, it gains -infinity."""
        values = self._linearizer.values_after(self.model, step) if some(is_moving) else None
        costs = math.inf if values is None else values.costs
        gains = self._components.sum_of_residuals(self.model.values.costs - costs)
        ratios = gains / predicted
        if not every(is_valid := is_moving & np.isfinite(gains)):
            gains[~is_valid] = ratios[~is_valid] = -math.inf
        # Where noise would hide the predicted gain, it is believed unless the cost clearly rises.
        noise = self._stopping.noise
        if some(is_hidden := predicted <= noise):
            ratios[is_hidden & (gains >= -noise)] = 1.0
        if some(is_moving & (ratios < POOR)):
            self._error = self._linearizer.evaluator.domain_error
        return _Trial(step, values, gains, ratios)

    def _correct(self, trial: _Trial, proposal: Proposal, is_moving: np.ndarray) -> _Trial:
        """In each component the trial, or its correction if that is wanted and gains more."""
        is_timid = (trial.ratios > _TIMID) & ~self._components.is_small
        is_long = proposal.is_unlimited & (proposal.gains > _LONG * self._stopping.costs)
        is_wanted = ((trial.ratios < GOOD) | is_timid | is_long) & (trial.gains > -math.inf)
        if trial.values is None or not some(is_wanted):
            return trial
        step = self._steps.corrected(proposal, trial.values.flat, trial.ratios, is_wanted)
        if step is None:
            return trial
        other = self._evaluate(step, proposal.gains, is_moving)
        is_downhill = self._components.dot(self.model.gradient, step) < 0
        is_worse = is_moving & ~(is_downhill & (other.gains >= trial.gains))
        if not some(is_worse):
            return other
        if not some(is_downhill & (other.gains > trial.gains)):
            return trial
        step = np.where(self._components.spread(is_worse), trial.step, step)
        gains = np.where(is_worse, trial.gains, other.gains)
        return _Trial(step, None, gains, np.where(is_worse, trial.ratios, other.ratios))

    def _accept(
        self, trial: _Trial, proposal: Proposal, accuracy: Accuracy
    ) -> tuple[np.ndarray, np.ndarray, Model | None]:
        """The final ratios, the components that take their step, and the model at its end.

        A step that gains is still taken back in three cases. If the Jacobian at its end is not
        finite, or shows that a first step has gone too far, it counts as poor. If it lands on a
        bound where other unknowns lose their effect, as a peak's position does at a height of 0,
        the next step stops short of that bound.
        """
        ratios = trial.ratios
        is_taken = ratios > _ACCEPTABLE
        # Components that have stopped need no model, unless it is more accurate than their last.
        is_wanted = self._stopping.is_active if accuracy is self._accuracy else None
        while some(is_taken):
            step = self._only(trial.step, is_taken)
            values = trial.values
            if values is None or some(step != trial.step):
                values = self._linearizer.values_after(self.model, step)
            model = None if values is None else self._linearizer.model(values, accuracy, is_wanted)
            if model is not None and every(model.is_finite()):
                overshoots = self._overshoots(model, proposal.is_unlimited & (ratios < _EXACT))
                is_refused = overshoots | self._steps.limits.refuse_landings(self.model, model)
                if not some(is_refused & is_taken):
                    return ratios, is_taken, model
                ratios = np.where(overshoots & is_taken, 0.0, ratios)
            else:
                is_refused = is_taken
                if model is not None:
                    is_to_blame = is_taken & self._components.any(~model.is_finite())
                    is_refused = is_to_blame if some(is_to_blame) else is_taken
                ratios = np.where(is_refused, -math.inf, ratios)
            is_taken = is_taken & ~is_refused
        return ratios, is_taken, None

    def _overshoots(self, end: Model, is_doubtful: np.ndarray) -> np.ndarray:
        """Where a doubtful first step has taken most of the effect from some unknown."""
        if self._recorder.iterations:
            return np.zeros_like(is_doubtful)
        return is_doubtful & self._components.any(end.norms < _LEAST_KEPT * self.model.norms)

    def _move(self, step: np.ndarray, model: Model) -> None:
        """Go on to the end of a step, and record it."""
        slope = -self.model.gradient.dot(step)
        iterate = self._adopt(model)
        self._recorder.add(
            iterate, arrays.norm(step), tau=1.0, slope=slope, method="Levenberg-Marquardt"
        )

    def _adopt(self, model: Model) -> Iterate:
        """Make this the current model. Components that have stopped keep their last gradient."""
        self.model = model
        is_active = self._components.spread(self._stopping.is_active)
        np.copyto(self._gradient, model.projected_gradient(), where=is_active)
        definition = self._linearizer.evaluator.definition
        return iterate_of(model.values, arrays.norm(self._gradient), definition)

    def _next_accuracy(self, predicted: np.ndarray) -> Accuracy:
        """Differences turn central once each active component is near its end, or needs them."""
        stopping = self._stopping
        if not self._is_rough:
            return self._accuracy
        is_ending = stopping.is_strict & (predicted <= _ROUGH_GAIN * stopping.costs)
        is_ready = is_ending | self._steps.lacks_accuracy | ~stopping.is_active
        return Accuracy.FINE if every(is_ready) else Accuracy.ROUGH

    def _final_accuracy(self) -> Accuracy:
        """The accuracy that the run must end with. Noise may be why a component is stuck."""
        stopping = self._stopping
        if some(stopping.is_stuck):
            return Accuracy.MEASURED
        needs_central = (stopping.is_strict | self._steps.lacks_accuracy) & ~stopping.is_exact
        return Accuracy.FINE if self._is_rough and some(needs_central) else self._accuracy

    def _improve_model(self) -> bool:
        """Before the run ends, make a better model if that may matter. Returns whether it has."""
        if every(self._stopping.is_exact):
            return False
        accuracy = self._accuracy
        model = self._linearizer.replace_if_wrong(self.model, accuracy)  # The user's Jacobian.
        if model is None and self._final_accuracy() > accuracy:
            accuracy = self._final_accuracy()
            model = self._linearizer.model(self.model.values, accuracy)
        if model is None or not every(model.is_finite()):
            return False
        self._activate_all(accuracy)
        self._steps.restart()
        self._recorder.current = self._adopt(model)
        self._examine(has_moved=True)
        return True

    def _meets_tolerance(self) -> bool:
        norm = self._recorder.current.gradient_norm
        return self._tolerance is not None and (norm < self._tolerance or norm == 0)

    def _limit(self) -> Status | None:
        recorder = self._recorder
        if recorder.is_called_off:
            return Status.CALLBACK
        if recorder.step_size < self._options.min_step_size:
            return Status.MIN_STEP_SIZE
        if recorder.iterations >= self._options.max_iterations:
            return Status.MAX_ITERATIONS
        if time.perf_counter() >= self._linearizer.evaluator.deadline:
            return Status.MAX_TIME
        return None

    def _verdict(self) -> Status:
        """The status of a run that has met the tolerance, or in which no component goes on."""
        is_stuck = self._stopping.is_stuck
        if self._linearizer.has_wrong_jacobian and not every(self._stopping.is_exact):
            return Status.WRONG_GRADIENT
        if self._meets_tolerance():
            return Status.CONVERGED
        if not some(is_stuck):
            return Status.CONVERGED if self._tolerance is None else Status.PRECISION_LIMIT
        if self._error:  # Even the shortest step has left the function's domain.
            raise self._error
        if every(self._is_outside[is_stuck]):
            return Status.NON_FINITE
        # Residuals may have small jumps, as from an ODE solver's adaptive steps. On a jump,
        # differences are useless, so an earlier model must tell whether the minimum is near.
        is_near = self._near_costs <= (1 + self._near_shares) * self._stopping.costs
        return Status.PRECISION_LIMIT if every(is_near[is_stuck]) else Status.LINE_SEARCH_FAILED

    def has_converged(self, status: Status) -> np.ndarray:
        """For each component, whether it has converged, in a run that ended with this status."""
        if status in (Status.CONVERGED, Status.WRONG_GRADIENT):
            return np.full(self._components.count, status is Status.CONVERGED)
        if self._tolerance is None:
            is_done = ~(self._stopping.is_active | self._stopping.is_stuck)
        else:
            is_done = self._components.norms(self._gradient) < self._tolerance
        # If all seem done, the run was interrupted while it checked that.
        return is_done & (not every(is_done))


def iterate_of(values: Values, gradient_norm: float, definition: Definition) -> Iterate:
    """What the recorder keeps of a point. Within `compare`, its meter is told of the gradient."""
    iterate = Iterate(values.point, values.cost, None, 0)
    iterate.gradient_norm = iterate.users_gradient_norm = gradient_norm
    if definition.meter and not math.isnan(gradient_norm):
        definition.meter.note_gradient(gradient_norm)
    return iterate
