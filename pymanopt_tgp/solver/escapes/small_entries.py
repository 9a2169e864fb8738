"""Before a run ends, raises the entries of a `Positive` factor that are far below their optimum.

The Riemannian gradient of an entry x is x G, for the Euclidean gradient G. So it vanishes for an
entry that is far too small, however much the cost would fall as that entry rose. The size of x does
not tell such an entry from one that has converged, but one more gradient does. That gradient is
taken with each entry that has G < 0 raised by 0.1%. This turns the sign of G for an entry at its
minimum, and hardly changes G for one far below it.

The step raises each of the n entries that are far too small by gain / (n |G|), so that by the
linear model they contribute equally to a total gain. That gain starts at a tenth of the cost, and
shrinks until the step really lowers the cost by an amount that matters.
"""

from collections.abc import Iterator

import numpy as np

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.positive import PositiveGeometry
from pymanopt_tgp.solver.escapes.base import Escape, Move, Pause
from pymanopt_tgp.solver.newton_check import RELATIVE_GAIN
from pymanopt_tgp.step.curve import shrink_until
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point
from pymanopt_tgp.support.status import STUCK, Status

# The share by which the probe raises an entry.
_PROBE = 1e-3


class SmallEntries(Escape):
    """One run's attempts. A list of arrays here has one array for each `Positive` factor."""

    def __init__(self, objective: Objective, start_cost: float) -> None:
        self._objective = objective
        self._start_cost = start_cost
        factors = objective.geometry.factors
        self._indices = [i for i, each in enumerate(factors) if isinstance(each, PositiveGeometry)]

    def propose(self, current: Iterate, pause: Pause) -> Iterator[Move]:
        if not self._indices or pause.reason not in (Status.CONVERGED, *STUCK):
            return
        slopes = self._probe_slopes(current)
        count = sum(np.count_nonzero(G) for G in slopes)
        if count == 0:
            return
        rounding = self._objective.eps * abs(self._start_cost)
        least_gain = max(RELATIVE_GAIN * abs(current.cost), current.cost_noise, rounding)

        def attempt(gain: float) -> Move | None:
            raises = [np.where(G < 0, gain / count / -G, 0).astype(G.dtype) for G in slopes]
            end = self._objective.evaluate(self._raised(current, raises))
            if current.cost - end.cost > least_gain and self._objective.differentiate(end):
                return Move(end, arrays.norm(raises), "projected gradient")
            return None

        if move := shrink_until(attempt, abs(current.cost) / 10, least_gain, factor=1 / 16):
            yield move

    def _probe_slopes(self, current: Iterate) -> list[np.ndarray]:
        """G for the entries that are far too small, and zero for all others."""
        before = self._slopes(current)
        parts = self._objective.geometry.split(current.point)
        pairs = zip(self._indices, before, strict=True)
        raises = [np.where(G < 0, _PROBE * parts[index], 0) for index, G in pairs]
        if not arrays.norm(raises):
            return []
        probe = self._objective.probe(self._raised(current, raises))
        if probe is None:
            return []
        changes = zip(before, self._slopes(probe), strict=True)
        return [np.where(np.abs(after - G) < -G / 2, G, 0) for G, after in changes]

    def _slopes(self, iterate: Iterate) -> list[np.ndarray]:
        split = self._objective.geometry.split
        points, gradients = split(iterate.point), split(iterate.gradient)
        return [gradients[index] / points[index] for index in self._indices]

    def _raised(self, current: Iterate, raises: list[np.ndarray]) -> Point | None:
        """The point with these amounts added to its entries. None if that is not finite."""
        if not arrays.is_finite(raises):
            return None
        parts = self._objective.geometry.split(current.point)
        for index, amounts in zip(self._indices, raises, strict=True):
            parts[index] = parts[index] + amounts
        return parts if isinstance(current.point, list) else parts[0]
