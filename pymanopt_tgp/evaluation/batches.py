"""A test of whether the cost draws mini-batches, by repeated calls at one point.

That point is the run's start. Near a minimum, different batches can all give zero. A cost that
solves a system from its previous solution also differs from call to call, but ever less: it
settles, and counts as one function.
"""

from typing import TYPE_CHECKING

import numpy as np

from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point

if TYPE_CHECKING:
    from pymanopt_tgp.evaluation.objective import Iterate, Objective

# The limit on calls in one test. A zero gradient needs them all: most batches may have no loss.
MOST_DRAWS = 64
# The change from call to call must shrink over this many calls to count as settling.
_SETTLING = 4
# Calls differ if they do so by this share. Parallel sums in single precision stay well below it.
_TOLERANCE = 1e-3


class BatchTest:
    """One run's tests, each made only when the run's status depends on it.

    Attributes:
        are_detected: Whether a test so far has shown mini-batches.
        has_differed: Whether one has shown calls in a row that differ.
    """

    def __init__(self, objective: "Objective", start: "Iterate") -> None:
        self._objective, self._point = objective, start.point
        self._sizes = start.cost, start.gradient_norm
        self._has_repeated = False
        self._has_changed = False
        self._looked_at = start.serial
        self.are_detected = self.has_differed = False

    def varies_between_calls(self) -> bool:
        """Whether calls in a row differ."""
        if not (self.are_detected or self._has_repeated):
            self.are_detected, self._has_repeated = self._varies(), True
        return self.are_detected

    def settles(self) -> bool:
        """Whether calls in a row differ at first, but ever less."""
        return not self.varies_between_calls() and self.has_differed

    def varies_between_calls_or_steps(self) -> bool:
        """Whether calls in a row differ, or the cost has changed since the last test.

        A callback can change it. One change may be the end of an annealing, so only two in a row
        count as mini-batches for good.
        """
        objective = self._objective
        is_due = objective.cost_evaluations > self._looked_at
        if not self.varies_between_calls() and is_due and (now := objective.probe(self._point)):
            earlier, self._sizes = self._sizes, (now.cost, now.gradient_norm)
            has_changed = self._differs(now, earlier[0], abs(now.gradient_norm - earlier[1]))
            self.are_detected = has_changed and self._has_changed
            self._has_changed = has_changed
        self._looked_at = objective.cost_evaluations
        return self.are_detected or self._has_changed

    def _varies(self) -> bool:
        objective = self._objective
        last = objective.probe(self._point)
        if last and not last.gradient_norm:
            last = objective.probe(self._beside()) or last  # With a gradient, few calls decide.
        if last is None:
            return False
        gaps: list[float] = []
        needed = 2 if last.gradient_norm else MOST_DRAWS
        for _ in range(MOST_DRAWS):
            draw = objective.probe(last.point) or last
            gap = objective.geometry.norm(last.point, last.gradient - draw.gradient)
            if self._differs(last, draw.cost, gap):
                is_flat = not (last.gradient_norm and draw.gradient_norm)
                if is_flat or (len(gaps) >= _SETTLING and gap >= gaps[-_SETTLING]):
                    return True
                needed, self.has_differed = 2 * _SETTLING, True
            elif not (needed := needed - 1):
                return False
            gaps.append(gap)
            last = draw
        return False

    def _beside(self) -> Point | None:
        """A point near the start, in a random direction."""
        geometry = self._objective.geometry
        point = geometry.interior(self._point)
        takes_arrays = arrays.is_numeric(point) and not self._objective.is_riemannian
        if not (geometry.is_plain or takes_arrays):
            return None
        direction = geometry.gradient(point, arrays.gaussian_like(point, np.random.default_rng(0)))
        speed = geometry.norm(point, direction)
        if not speed:
            return None
        return geometry.move(point, direction, 1e-3 * geometry.difference_scale(point) / speed)

    def _differs(self, draw: "Iterate", other_cost: float, gradient_gap: float) -> bool:
        size = abs(draw.cost) + draw.gradient_norm * self._objective.geometry.difference_scale(
            draw.point
        )
        if abs(draw.cost - other_cost) > _TOLERANCE * size + draw.cost_noise:
            return True
        return gradient_gap > _TOLERANCE * draw.gradient_norm + draw.gradient_noise
