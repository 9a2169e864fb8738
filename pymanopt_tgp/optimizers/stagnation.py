"""When a run is stuck, and why."""

from pymanopt_tgp.evaluation.objective import Iterate, Objective
from pymanopt_tgp.steps.curve import Step
from pymanopt_tgp.support.status import Status

# Steps without a new lowest cost or gradient norm that end a run: at the level of rounding,
# and elsewhere (where long runs get longer, since ill-conditioned ones idle for long).
_PATIENCE_AT_ROUNDING = 10
_PATIENCE = 500


class Stagnation:
    def __init__(self, objective: Objective, start: Iterate, descends: bool) -> None:
        self._objective, self._descends = objective, descends
        self._first_norm = start.gradient_norm
        self._steps = 0
        self.resume_at(start)

    def resume_at(self, iterate: Iterate) -> None:
        self.is_stuck = False
        self._mark_progress(iterate.cost, iterate.gradient_norm)

    def _mark_progress(self, cost: float, gradient_norm: float) -> None:
        self._lowest_cost, self._lowest_norm = cost, gradient_norm
        self._last_progress = self._steps

    def observe(self, step: Step) -> None:
        self._steps += 1
        end, idle = step.end, self._steps - self._last_progress
        if end.cost < self._lowest_cost - end.cost_noise:
            self._mark_progress(end.cost, end.gradient_norm)
        elif end.gradient_norm < 0.999 * self._lowest_norm:
            self._mark_progress(self._lowest_cost, end.gradient_norm)
        elif idle >= _PATIENCE_AT_ROUNDING:
            is_crawling = step.curve.is_at_rounding_level(step.tau, ulps=4)
            is_lost = self._descends and idle >= max(_PATIENCE, self._last_progress)
            self.is_stuck = is_crawling or is_lost or end.gradient_norm < end.gradient_noise

    def diagnose(self, current: Iterate) -> Status:
        """A descent that is stuck has met the limit of precision only if its gradient is tiny."""
        reduced = self._objective.eps ** (2 / 3) * self._first_norm
        is_tiny = current.gradient_norm < max(64 * current.gradient_noise, reduced)
        return Status.PRECISION_LIMIT if is_tiny else Status.LINE_SEARCH_FAILED
