"""A test of whether the cost draws mini-batches, by repeated calls at one point.

That point is the run's start. Near a minimum, different batches can all give zero. A cost that
solves a system from its previous solution also differs from call to call, but ever less: it
settles, and counts as one function.
"""

import numpy as np

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.bounds import interior
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point

# The limit on calls in one test. A zero gradient needs them all: most batches may have no loss.
_MOST_DRAWS = 64
# The change from call to call must shrink over this many calls to count as settling.
_SETTLING = 4
# Calls differ if they do so by this share. Parallel sums in single precision stay well below it.
_TOLERANCE = 1e-3


class BatchTest:
    """One run's tests. Each evaluates the objective, so it is made only if a status depends on it.

    Attributes:
        are_detected: Whether a test so far has shown mini-batches.
        has_differed: Whether one has shown calls in a row that differ.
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
        """`test_calls`. Returns whether calls in a row differ at first, but ever less."""
        self.test_calls()
        return self.has_differed and not self.are_detected

    def test_steps(self) -> bool:
        """`test_calls`, and one more call. Returns whether the cost varies, or has just changed.

        A callback can change it between steps. One change may be the end of an annealing, so only
        two in a row count as mini-batches for good.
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
            last = objective.probe(self._beside()) or last  # With a gradient, few calls decide.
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
