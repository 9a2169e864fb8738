"""A test of whether the cost draws mini-batches, by repeated calls at one point.

That point is the run's start, because near a minimum different batches can all give zero. A cost
that solves a system iteratively from its previous solution also differs from call to call, but by
less each time. Such a cost is said to settle, and does not count as mini-batches.
"""

import numpy as np

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.bounds import interior
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point

# The limit on calls in one test. If the gradient is zero, all of them are made, because most
# batches may have no loss while a rare one has.
_MOST_DRAWS = 64
# The change from call to call must shrink over this many calls to count as settling.
_SETTLING = 4
# Two calls count as different if their values differ by more than this share. The scatter of
# parallel sums in single precision stays well below it.
_TOLERANCE = 1e-3


class BatchTest:
    """One run's tests. Each evaluates the objective, so it is made only if a status depends on it.

    Attributes:
        are_detected: Whether a test so far has shown mini-batches.
        has_differed: Whether a test has shown that successive calls at one point differ.
    """

    def __init__(self, objective: Objective) -> None:
        start = objective.start
        self.are_detected = False
        self.has_differed = False
        self._objective = objective
        self._point = start.point
        self._has_tested_calls = False
        # What `test_steps` saw last: the values, whether they were new, and the count of calls.
        self._cost, self._gradient_norm = start.cost, start.gradient_norm
        self._has_changed = False
        self._tested_at = start.serial

    def test_calls(self) -> bool:
        """Call the cost several times in a row, once in a run. Returns `are_detected`."""
        if not (self.are_detected or self._has_tested_calls):
            self.are_detected = self._draw_until_decided()
            self._has_tested_calls = True
        return self.are_detected

    def test_settling(self) -> bool:
        """Run `test_calls`, and return whether successive calls differ at first, but ever less."""
        self.test_calls()
        return self.has_differed and not self.are_detected

    def test_steps(self) -> bool:
        """Run `test_calls`, and compare one more call at the start with that of the last test.

        Returns whether the cost draws mini-batches, or has changed since the last test. A callback
        can change the cost between steps. A single change may be the last one of a schedule, as in
        annealing, so `are_detected` is set only after changes in two tests in a row.
        """
        objective = self._objective
        is_due = objective.cost_evaluations > self._tested_at
        self.test_calls()
        if is_due and not self.are_detected:
            self._compare_with_last_test()
        self._tested_at = objective.cost_evaluations
        return self.are_detected or self._has_changed

    def _compare_with_last_test(self) -> None:
        now = self._objective.probe(self._point)
        if now is None:
            return
        gap = abs(now.users_gradient_norm - self._gradient_norm)
        has_changed = self._differs(now, self._cost, gap)
        self.are_detected = has_changed and self._has_changed
        self._has_changed = has_changed
        self._cost, self._gradient_norm = now.cost, now.users_gradient_norm

    def _draw_until_decided(self) -> bool:
        """Evaluate at one point again and again. Returns whether the draws keep differing."""
        objective = self._objective
        last = objective.probe(self._point)
        if last and not last.gradient_norm:
            last = objective.probe(self._beside()) or last  # A nonzero gradient needs few calls.
        if last is None:
            return False
        gaps: list[float] = []
        needed = 2 if last.gradient_norm else _MOST_DRAWS  # Further draws that must agree.
        for _ in range(_MOST_DRAWS):
            draw = objective.probe(last.point) or last
            gap = objective.geometry.norm(last.point, last.gradient - draw.gradient)
            if self._differs(last, draw.cost, gap):
                is_flat = not (last.gradient_norm and draw.gradient_norm)
                if is_flat or (len(gaps) >= _SETTLING and gap >= gaps[-_SETTLING]):
                    return True
                self.has_differed = True
                needed = 2 * _SETTLING
            else:
                needed -= 1
                if needed == 0:
                    return False
            gaps.append(gap)
            last = draw
        return False

    def _beside(self) -> Point | None:
        """A point near the start, in a random direction."""
        geometry = self._objective.geometry
        point = interior(self._objective.bounds, self._point)
        takes_arrays = arrays.is_numeric(point) and not self._objective.is_riemannian
        if not (geometry.is_plain or takes_arrays):
            return None
        direction = geometry.gradient(point, arrays.gaussian_like(point, np.random.default_rng(0)))
        speed = geometry.norm(point, direction)
        if not speed:
            return None
        length = 1e-3 * self._objective.lengths.difference_scale(point)
        return geometry.move(point, direction, length / speed)

    def _differs(self, draw: Iterate, other_cost: float, gradient_gap: float) -> bool:
        length = self._objective.lengths.difference_scale(draw.point)
        size = abs(draw.cost) + draw.gradient_norm * length
        if abs(draw.cost - other_cost) > _TOLERANCE * size + draw.cost_noise:
            return True
        return gradient_gap > _TOLERANCE * draw.gradient_norm + draw.gradient_noise
