"""How fast a run is getting on, in counts of work alone."""

import bisect
import math
from typing import NamedTuple

from pymanopt_tgp.steps.curve import Step


class Mark(NamedTuple):
    """A moment of a run: the work so far, the fall of the cost, and the lowest gradient norm."""

    work: float
    fall: float
    norm: float


class Pace(NamedTuple):
    """Per unit of work: the fall of the cost, and that of the logarithm of the gradient norm."""

    fall: float
    rate: float

    def beats(self, other: "Pace") -> bool:
        # Early on, the gradient norm says little. Later, any method's falls are smaller.
        return self.fall > other.fall or self.rate > other.rate


class Stretch:
    """The part of a run since its method last changed."""

    def __init__(self, work: float, norm: float) -> None:
        self._marks = [Mark(work, 0.0, norm)]
        self._fall, self._norm = 0.0, norm

    @property
    def start(self) -> float:
        return self._marks[0].work

    def add(self, step: Step) -> None:
        fall = -step.change
        self._fall += fall if fall > step.end.cost_noise else 0.5 * step.tau * step.curve.slope
        self._norm = min(self._norm, step.end.gradient_norm)

    def mark(self, work: float) -> None:
        self._marks.append(Mark(work, self._fall, self._norm))
        self._fall = 0.0  # A running total would round the late falls away.

    def pace(self) -> Pace:
        """The fall since the last mark but one, and the rate over the later half of the stretch."""
        marks = self._marks
        now = marks[-1]
        middle = bisect.bisect_right(marks, (self.start + now.work) / 2, key=lambda mark: mark.work)
        earlier = marks[max(middle - 1, 0)]
        rate = math.log(earlier.norm / max(now.norm, 1e-300)) / (now.work - earlier.work)
        return Pace(now.fall / (now.work - marks[-2].work), rate)

    def remaining(self, goal: float) -> float:
        """The work that would reach the goal at the present rate."""
        rate = self.pace().rate
        return math.log(max(self._norm / goal, 1.0)) / rate if rate > 0 else math.inf
