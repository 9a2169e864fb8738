"""How fast a run is getting on, in counts of work alone."""

import bisect
import math
import statistics
from typing import NamedTuple

from pymanopt_tgp.steps.curve import Step

# The share of its rate that a method is expected to keep, however long it goes on.
_SLOWEST = 0.7
# The error of a parabola for each unit of work is about 1e-2 while a run wanders between basins,
# and below 1e-3 in the one that it ends in. It is sampled once in this much work.
_QUADRATIC = 1e-3
_SAMPLING = 4.0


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
        share = earlier.work / self.work
        return self.fall > earlier.fall * share**3 or self.rate > earlier.rate * max(
            share, _SLOWEST
        )


class _Mark(NamedTuple):
    work: float
    norm: float  # The lowest gradient norm so far.
    fall: float  # Per unit of work, since the mark before.


class Stretch:
    """The part of a run since its method last changed, in windows between marks.

    Attributes:
        is_quadratic: Whether the cost was close to a quadratic over the latest window. If not, the
            run is slow because its way winds. Then a measured Hessian is stale at once, and the
            pace says nothing of the work that remains.
        has_outliers: Whether the curvature has spanned more than the square of the work, which is
            all that so many steps can reveal of an even spectrum. Then a few eigenvalues stand
            far above the rest, and conjugate gradients remove those in as many steps.
    """

    def __init__(self, work: float, norm: float) -> None:
        self._marks = [_Mark(work, norm, 0.0)]
        self._fall, self._norm = 0.0, norm
        self._steps = 0
        self._errors: list[float] = []
        self._next_sample = work
        self.is_quadratic = False
        self.has_outliers = False
        self._curvatures: list[float] = []
        self._largest_curvature = 0.0

    def add(self, step: Step, work: float) -> None:
        fall = -step.change
        self._fall += fall if fall > step.end.cost_noise else 0.5 * step.tau * step.curve.slope
        self._norm = min(self._norm, step.end.gradient_norm)
        self._steps += 1
        excess = step.tau * step.curve.slope - fall
        if excess > step.end.cost_noise and step.length:
            self._curvatures.append(excess / step.length / step.length)
        if work >= self._next_sample or not self._errors:
            self._next_sample = work + _SAMPLING
            self._errors.append(_error_of_parabola(step))

    def mark(self, work: float) -> Pace:
        """End a window."""
        before = self._marks[-1]
        now = _Mark(work, self._norm, self._fall / (work - before.work))
        self._marks.append(now)
        middle = self._middle()
        rate = _logarithm(middle.norm, now.norm) / (work - middle.work)
        error = statistics.fmean(self._errors) * self._steps / (work - before.work)
        self.is_quadratic = error < _QUADRATIC
        if not self.is_quadratic:
            self._marks = [before._replace(fall=0.0), now._replace(fall=0.0)]
        curvatures = self._curvatures or [math.inf]
        self._largest_curvature = max([self._largest_curvature, *self._curvatures])
        self.has_outliers = self._largest_curvature > work * work * statistics.median(curvatures)
        self._fall, self._steps, self._errors, self._curvatures = 0.0, 0, [], []
        return Pace(now.fall, rate, (before.work + work) / 2)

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
        index = bisect.bisect_right(self._marks, halfway, key=lambda mark: mark.work) - 1
        # The first window of several is the one that was not quadratic, or that began afresh.
        return self._marks[max(index, min(1, len(self._marks) - 2))]


def _error_of_parabola(step: Step) -> float:
    """How far the trapezoid rule misses the change of the cost, relative to the curvature."""
    before, after = step.curve.slopes(step.tau, step.end)
    error = abs(step.change - (before + after) / 2) - step.end.cost_noise
    return error / max(abs(after - before), error) if error > 0 else 0.0


def _logarithm(numerator: float, denominator: float) -> float:
    return math.log(max(numerator, 1e-300)) - math.log(max(denominator, 1e-300))
