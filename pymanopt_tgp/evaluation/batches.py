"""Whether the cost draws mini-batches. The witness is the start, where the loss is still large."""

import numpy as np

from pymanopt_tgp.evaluation.evaluator import Evaluator
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point

# Draws that must agree. A zero gradient says little, since most batches may have no loss.
_DRAWS = 3
_DRAWS_WHILE_FLAT = 64
# Relative differences that parallel sums in single precision do not reach.
_COST_TOLERANCE = 1e-5
_GRADIENT_TOLERANCE = 1e-2


class BatchTest:
    """One run's tests, each made only when something hangs on it.

    Attributes:
        found: Whether a test so far has shown mini-batches.
    """

    def __init__(self, evaluator: Evaluator, start: Iterate) -> None:
        self._evaluator, self._point = evaluator, start.point
        self._sizes = start.cost, start.gradient_norm
        self._has_repeated = False
        self._has_changed = False
        self._looked_at = start.serial
        self.found = False

    def on_each_call(self) -> bool:
        """Whether calls in a row differ."""
        if not (self.found or self._has_repeated):
            self.found, self._has_repeated = self._varies(), True
        return self.found

    def on_calls_or_steps(self) -> bool:
        """Also true if the cost has changed since the last look, as a callback can make it do.

        One change may have been the end of an annealing. Two in a row mean batches.
        """
        evaluator = self._evaluator
        is_due = evaluator.cost_evaluations > self._looked_at
        if not self.on_each_call() and is_due and (now := evaluator.probe(self._point)):
            earlier, self._sizes = self._sizes, (now.cost, now.gradient_norm)
            has_changed = self._differs(now, earlier[0], abs(now.gradient_norm - earlier[1]))
            self.found = has_changed and self._has_changed
            self._has_changed = has_changed
        self._looked_at = evaluator.cost_evaluations
        return self.found or self._has_changed

    def _varies(self) -> bool:
        evaluator = self._evaluator
        first = evaluator.probe(self._point)
        if first and not first.gradient_norm:
            first = evaluator.probe(self._beside()) or first  # Beside a minimum, few draws decide.
        if first is None:
            return False
        for _ in range((_DRAWS if first.gradient_norm else _DRAWS_WHILE_FLAT) - 1):
            if again := evaluator.probe(first.point):
                gap = evaluator.geometry.norm(first.point, first.gradient - again.gradient)
                if self._differs(first, again.cost, gap):
                    return True
        return False

    def _beside(self) -> Point | None:
        geometry, point = self._evaluator.geometry, self._point
        takes_arrays = arrays.is_numeric(point) and not self._evaluator.is_riemannian
        if not (geometry.is_plain or takes_arrays):
            return None
        direction = geometry.gradient(point, arrays.gaussian_like(point, np.random.default_rng(0)))
        speed = geometry.norm(point, direction)
        if not speed:
            return None
        return geometry.move(point, direction, 1e-3 * geometry.difference_scale(point) / speed)

    def _differs(self, draw: Iterate, other_cost: float, gradient_gap: float) -> bool:
        size = abs(draw.cost) + draw.gradient_norm * self._evaluator.geometry.difference_scale(
            draw.point
        )
        if abs(draw.cost - other_cost) > _COST_TOLERANCE * size + draw.cost_noise:
            return True
        return gradient_gap > _GRADIENT_TOLERANCE * draw.gradient_norm + draw.gradient_noise
