"""How fast a run is getting on, in counts of work alone."""

import bisect
import math
from typing import NamedTuple

from pymanopt_tgp.steps.curve import Step

_SLOWEST = 0.7


class Pace(NamedTuple):
    """A run's progress per unit of work.

    Attributes:
        fall: That of the cost, over the latest window.
        rate: That of the logarithm of the gradient norm, over a longer stretch.
        work: The work done by the middle of the window.
    """

    fall: float
    rate: float
    work: float

    def beats(self, earlier: "Pace") -> bool:
        # On a hard problem a method's error falls as 1 / work^2, and so its pace as 1 / work^3.
        # Its rate slows down too, but to a limit.
        share = earlier.work / self.work
        return self.fall > earlier.fall * share**3 or self.rate > earlier.rate * max(
            share, _SLOWEST
        )


class _Mark(NamedTuple):
    work: float
    norm: float  # The lowest gradient norm so far.
    fall: float  # Per unit of work, since the mark before.


class Stretch:
    """The part of a run since its method last changed, in windows between marks."""

    def __init__(self, work: float, norm: float) -> None:
        self._marks = [_Mark(work, norm, 0.0)]
        self._fall, self._norm = 0.0, norm

    def add(self, step: Step) -> None:
        fall = -step.change
        self._fall += fall if fall > step.end.cost_noise else 0.5 * step.tau * step.curve.slope
        self._norm = min(self._norm, step.end.gradient_norm)

    def mark(self, work: float) -> Pace:
        """End a window."""
        before = self._marks[-1].work
        now = _Mark(work, self._norm, self._fall / (work - before))
        self._marks.append(now)
        self._fall = 0.0
        middle = self._middle()
        rate = _logarithm(middle.norm, now.norm) / (work - middle.work)
        return Pace(now.fall, rate, (before + work) / 2)

    def remaining(self, goal: float) -> float:
        """The work that would bring the gradient norm to the goal."""
        middle, now = self._middle(), self._marks[-1]
        progress = _logarithm(middle.norm, now.norm)
        if middle.fall:
            # The cost falls with the square of the gradient, and shows a slowdown sooner.
            progress = min(progress, _logarithm(middle.fall, now.fall) / 2)
        needed = max(_logarithm(now.norm, goal), 0.0)
        return needed * (now.work - middle.work) / progress if progress > 0 else math.inf

    def _middle(self) -> _Mark:
        halfway = (self._marks[0].work + self._marks[-1].work) / 2
        return self._marks[bisect.bisect_right(self._marks, halfway, key=lambda m: m.work) - 1]


def _logarithm(numerator: float, denominator: float) -> float:
    return math.log(max(numerator, 1e-300)) - math.log(max(denominator, 1e-300))
