"""How a run ends.

Before each step, the driver has the iterate examined, and asks the `Monitor` for a reason to stop.
When there is one, it asks each escape in turn. An escape is a method that may find a way on where
the ordinary steps do not, such as a step along negative curvature at a saddle. If one proposes
steps, the driver takes them and goes back to the ordinary steps. If none does, that reason ends the
run. The escapes are also asked at checkpoints: after 16, 48, 112, ... iterations, and whenever the
gradient is small but a Newton step would still lower the cost.

A run may give each unknown a unit, and take its steps in the unknowns divided by their units (see
`evaluation.units`). The driver starts the ordinary steps afresh whenever the units change.
"""

from pymanopt_tgp.evaluation import units
from pymanopt_tgp.evaluation.hessians import Hessians
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.evaluation.reliability import Reliability
from pymanopt_tgp.geometry.registry import require_projection
from pymanopt_tgp.solver.escapes.base import Escape, NewValues, Pause, Proposal
from pymanopt_tgp.solver.escapes.boundary import BoundarySteps
from pymanopt_tgp.solver.escapes.exploration import Explorer
from pymanopt_tgp.solver.escapes.newton import NewtonSteps
from pymanopt_tgp.solver.escapes.reevaluation import FreshValues, Settling
from pymanopt_tgp.solver.escapes.saddles import SaddleEscape
from pymanopt_tgp.solver.escapes.small_entries import SmallEntries
from pymanopt_tgp.solver.examination import NOTHING_FOUND, Goal
from pymanopt_tgp.solver.examiner import Examiner
from pymanopt_tgp.solver.method import Method
from pymanopt_tgp.solver.monitor import Monitor
from pymanopt_tgp.solver.progress import Progress
from pymanopt_tgp.solver.recorder import Recorder
from pymanopt_tgp.step.curve import Step
from pymanopt_tgp.step.descent import Descent
from pymanopt_tgp.support import bridge
from pymanopt_tgp.support.options import Options
from pymanopt_tgp.support.status import STUCK, Halt, NoStep, Reason, Signal, Status


class Driver:
    """Minimizes one objective.

    Make it before the first iterate, since it tells the objective which gradients to store.

    Attributes:
        objective: The objective.
        reliability: Measures its noise.
        hessians: Its Hessian products.
        descent: Takes the ordinary steps. The curvature that it has learnt is kept from one call of
            `solve` to the next.
    """

    def __init__(self, objective: Objective, method: Method, options: Options) -> None:
        self.objective = objective
        self.reliability = Reliability(objective)
        self.hessians = Hessians(objective, options.verbosity >= 1)
        self._method = method
        self._step_options = options
        self._uses_units = method.uses_units and not _prescribes_steps(objective, options)
        self.descent = self._new_descent()
        if options.explore:
            require_projection(objective.geometry, "explore=True")
            # A user's Riemannian gradient may be there because autodiff fails on the cost.
            if not objective.is_riemannian:
                objective.keep_euclidean_gradient()

    def _new_descent(self) -> Descent:
        method = self._method
        options = self._step_options
        return Descent(method.direction, method.step_rule, self.hessians, self.reliability, options)

    def solve(self, recorder: Recorder, options: Options, goal: Goal) -> Reason:
        """Go on from the recorder's iterate, by the limits in these options, and say why it ended.

        The reason is a `Status`, unless the goal's stop condition was met.
        """
        self._recorder = recorder
        self._monitor = Monitor(self.objective, recorder, options, goal)
        self._renews_units = self._uses_units and not goal.keeps_units
        if self._renews_units and not self._monitor.limit():
            try:
                self.choose_units(recorder, options)
            except Halt as halt:
                return halt.status
        reason: Reason = Signal.NEW_UNITS
        while reason is Signal.NEW_UNITS:
            reason = self._solve_in_present_units(options, goal)
        if error := self._monitor.error_behind(reason, self._progress.last_step):
            raise error
        return reason

    def choose_units(self, recorder: Recorder, options: Options) -> bool:
        """Choose units at the recorder's iterate, if this run uses any. False if they stay 1."""
        is_done = recorder.current.users_gradient_norm <= (options.min_gradient_norm or 0)
        if is_done or not self._uses_units:
            return False
        rescaled = units.choose(self.objective, recorder.current)
        if rescaled is None:
            return False
        self._start_again(recorder, rescaled)
        return True

    def _start_again(self, recorder: Recorder, rescaled: Iterate) -> None:
        """Go on from an iterate in new units, and drop all that was learnt in the old ones."""
        recorder.current = rescaled
        self.hessians.reset_equilibration()
        self.descent = self._new_descent()

    def _solve_in_present_units(self, options: Options, goal: Goal) -> Reason:
        recorder = self._recorder
        self._examiner = Examiner(self.descent, recorder, options, goal)
        self._progress = Progress(self.objective, recorder)
        escapes = self._escapes(options, goal)
        reason: Reason = Signal.CHECKPOINT
        while reason is Signal.CHECKPOINT:
            try:
                pause = self._descend()
            except Halt as halt:
                pause = Pause(halt.status, NOTHING_FOUND)
            if self._renew_units(pause):
                return Signal.NEW_UNITS
            reason = self._escape(escapes, pause)
        return reason

    def _renew_units(self, pause: Pause) -> bool:
        """Change the units if the run may go on and the unknowns have grown far beyond them.

        Returns whether the units have changed.
        """
        if not (self._renews_units and pause.reason in (Signal.CHECKPOINT, *STUCK)):
            return False
        renewed = units.renew(self.objective, self._recorder.current)
        if renewed is None:
            return False
        self._start_again(self._recorder, renewed)
        return True

    def _escapes(self, options: Options, goal: Goal) -> list[Escape]:
        """The escapes that these options call for, in the order in which they are asked."""
        objective = self.objective
        is_prescribed = not options.trial_step.follows_model  # The user has fixed the trial steps.
        # With a tolerance from the user, or a rough one, a small gradient is all that was asked
        # for. Without either, the run also looks for a lower cost where the gradient is small.
        seeks_least_cost = options.min_gradient_norm is None and goal.rough_tolerance is None
        escapes: list[Escape] = []
        if options.has_line_search:
            escapes.append(Settling(self.reliability))
        if not is_prescribed:
            escapes.append(BoundarySteps(objective, self._recorder, seeks_least_cost))
        if not is_prescribed and seeks_least_cost:
            escapes.append(SmallEntries(objective, self._recorder.current.cost))
        if options.has_line_search:
            escapes.append(NewtonSteps(self._examiner.examine_after_newton_step, is_prescribed))
        if options.explore:
            escapes.append(Explorer(objective, self._new_descent, options.seed))
        if options.explore or options.leave_saddles:
            escapes.append(SaddleEscape(self.hessians, self.reliability, options))
        escapes.append(FreshValues(objective))
        return escapes

    def _descend(self) -> Pause:
        """Take steps until there is a reason to stop, or a checkpoint."""
        recorder = self._recorder
        progress = self._progress
        examiner = self._examiner
        failure: Status | None = None  # Why no step was found from the current iterate.
        while True:
            if failure:
                found = examiner.examine_failure(recorder.current, progress.last_step, failure)
            else:
                found = examiner.examine(recorder.current, progress)
            if found.is_denied:
                progress.request_checkpoint()
            if reason := self._monitor.reason(found):
                return Pause(reason, found)
            if progress.is_at_checkpoint:
                progress.pass_checkpoint()
                return Pause(Signal.CHECKPOINT, found)
            try:
                step = self.descent.step(recorder.current, examiner.target)
            except NoStep as no_step:
                failure = no_step.status
            else:
                recorder.add_step(step)
                progress.observe(step)

    def _escape(self, escapes: list[Escape], pause: Pause) -> Reason:
        """Follow the first escape that proposes anything.

        Returns:
            CHECKPOINT if the steps go on, and else the reason to stop.
        """
        for escape in escapes:
            if escape.is_optional and self._monitor.limit():
                continue
            has_proposed = False
            try:
                for proposal in escape.propose(self._recorder.current, pause):
                    self._take(proposal)
                    has_proposed = True
            except Halt as halt:
                if not escape.is_optional:
                    pause = Pause(halt.status, NOTHING_FOUND)
                continue
            if has_proposed:
                return Signal.CHECKPOINT
        return pause.reason

    def _take(self, proposal: Proposal) -> None:
        """Make the proposal's end the current iterate, or raise `Halt` if a limit forbids that."""
        recorder = self._recorder
        if isinstance(proposal, NewValues):
            recorder.current = proposal.end
        elif limit := self._monitor.limit():
            raise Halt(limit)
        elif isinstance(proposal, Step):
            recorder.add_step(proposal)
        else:
            recorder.add(
                proposal.end, proposal.length, method=proposal.method, jump=proposal.is_jump
            )
        self._examiner.resume()
        if isinstance(proposal, Step):  # A step along a curve leaves the stored curvature valid.
            self._progress.resume(proposal)
        else:
            self.descent.forget()
            self._progress.resume(None)


def _prescribes_steps(objective: Objective, options: Options) -> bool:
    """Whether the user has given a step, a radius or a scaling, which are in the user's units."""
    given = options.scaling, options.normal, options.Delta0, options.Delta_bar
    if any(value is not None for value in given) or options.gives_trial_step:
        return True
    return bridge.preconditioner_of(objective.problem) is not None
