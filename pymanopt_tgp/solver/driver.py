"""How a run ends.

The driver takes steps until the `Monitor` has a reason to stop. Then it asks each escape in turn.
If one proposes steps, the driver takes them and goes back to its own. If none does, that reason is
the status of the run. The escapes are also asked at the monitor's checkpoints, with no status.
"""

import functools
from collections.abc import Callable

from pymanopt_tgp.derivatives.hessians import Hessians
from pymanopt_tgp.directions.base import NewDirection
from pymanopt_tgp.evaluation.objective import Iterate, Objective
from pymanopt_tgp.geometry.registry import require_projection
from pymanopt_tgp.solver.convergence import Convergence
from pymanopt_tgp.solver.escapes.base import Escape, FreshValues, NewtonSteps, Proposal, Settling
from pymanopt_tgp.solver.escapes.boundary import BoundarySteps
from pymanopt_tgp.solver.escapes.exploration import Explorer
from pymanopt_tgp.solver.escapes.saddles import SaddleEscape
from pymanopt_tgp.solver.loop import Descent
from pymanopt_tgp.solver.monitor import Monitor
from pymanopt_tgp.solver.newton_test import NewtonTest
from pymanopt_tgp.solver.recorder import Recorder
from pymanopt_tgp.steps.curve import Step
from pymanopt_tgp.support.options import Options
from pymanopt_tgp.support.status import Halt, NoStep, Status


class Driver:
    """Minimizes one objective. Make it before the first iterate: it sets what iterates keep.

    Attributes:
        objective: The objective.
        hessians: Its Hessian products.
        descent: The steps. What they have learnt is kept from one call of `solve` to the next.
    """

    def __init__(self, objective: Objective, new_direction: NewDirection, options: Options) -> None:
        self.objective, self.hessians = objective, Hessians(objective, options.verbosity >= 1)
        self._new_descent = functools.partial(Descent, new_direction, self.hessians, options)
        self.descent = self._new_descent()
        if options.explore:
            require_projection(objective.geometry, "explore=True")
            # A user's Riemannian gradient may be there because autodiff fails on the cost.
            if not objective.is_riemannian:
                objective.keep_euclidean_gradient()

    def solve(
        self,
        recorder: Recorder,
        options: Options,
        stops_at: Callable[[Iterate], bool] | None = None,
        scale: float = 0.0,
    ) -> Status:
        """Go on from the recorder's iterate until the run ends, by the limits in these options.

        Args:
            recorder: It gets each iteration.
            options: The options.
            stops_at: A further reason to stop, which counts like the callback's wish.
            scale: The problem's scale, as `Convergence` takes it.
        """
        test = NewtonTest(self.hessians, self.descent.direction, recorder.current)
        convergence = Convergence(self.objective, options, test, scale)
        self._recorder = recorder
        self._monitor = Monitor(self.objective, recorder, options, convergence, stops_at)
        escapes, status = self._escapes(options, test), None
        while status is None:
            try:
                status = self._descend()
            except Halt as halt:
                status = halt.status
            status = self._escape(escapes, status)
        self._monitor.raise_if_caused_by_error(status)
        return status

    def _escapes(self, options: Options, test: NewtonTest) -> list[Escape]:
        """In the order in which they are asked."""
        objective = self.objective
        is_prescribed = not options.trial_step.follows_model  # The user has fixed the trial steps.
        listed = [
            (options.has_line_search, lambda: Settling(objective)),
            (not is_prescribed, lambda: BoundarySteps(objective, self._recorder, options)),
            (options.has_line_search, lambda: NewtonSteps(test, self._monitor, is_prescribed)),
            (options.explore, lambda: Explorer(objective, self._new_descent, options.seed)),
            (
                options.explore or options.leave_saddles,
                lambda: SaddleEscape(self.hessians, options),
            ),
        ]
        return [make() for is_wanted, make in listed if is_wanted] + [FreshValues(objective)]

    def _descend(self) -> Status | None:
        """Take steps. Returns the reason to stop, or None at a checkpoint."""
        recorder, monitor = self._recorder, self._monitor
        while (status := monitor.reason()) is None:
            if monitor.is_at_checkpoint():
                monitor.pass_checkpoint()
                break
            try:
                step = self.descent.step(recorder.current, monitor.target)
            except NoStep as failure:
                return monitor.explain(failure.status)
            recorder.add_step(step)
            monitor.observe(step)
        return status

    def _escape(self, escapes: list[Escape], status: Status | None) -> Status | None:
        """Follow the first escape that proposes anything. Returns the status if none does."""
        for escape in escapes:
            if escape.is_optional and self._monitor.limit():
                continue
            origin = self._recorder.current
            try:
                for proposal in escape.propose(origin, status):
                    self._take(proposal)
            except Halt as halt:
                status = status if escape.is_optional else halt.status
                continue
            if self._recorder.current is not origin:
                return None
        return status

    def _take(self, proposal: Proposal) -> None:
        recorder = self._recorder
        if proposal.end.point is recorder.current.point:  # New values are no iteration.
            recorder.current = proposal.end
        elif limit := self._monitor.limit():
            raise Halt(limit)
        elif isinstance(proposal, Step):
            recorder.add_step(proposal)
        else:
            recorder.add(
                proposal.end, proposal.length, method=proposal.method, jump=proposal.is_jump
            )
        if isinstance(proposal, Step):  # A step along a curve leaves the stored curvature valid.
            self._monitor.resume(proposal)
        else:
            self.descent.forget()
            self._monitor.resume()
