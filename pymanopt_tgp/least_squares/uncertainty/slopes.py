"""The slope of a function along a line, from five points, with a step that suits the function.

The first step h is given, such as a tenth of a standard deviation. The same five values give the
third and the fourth difference, and so an estimate of the error. If that is not negligible, other
steps are tried. Noise asks for a longer step, and curvature for a shorter one.

The longer steps come first, and overrule a shorter one that contradicts them. The reason is that a
solver with adaptive steps looks smooth from nearby, but its slope there is not that of the model.
A long step over a narrow peak looks alike, so this holds only for roughness too slight to fit.

Many independent lines are searched at once, such as one in each of many fits.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# The points of the two stencils, in steps. Each also has the point 0, where the change is 0.
_CENTRAL = (-2.0, -1.0, 1.0, 2.0)
_ONE_SIDED = (1.0, 2.0, 3.0, 4.0)
# Their weights for h f', h^2 f'', h^3 f''' and h^4 f''''.
_CENTRAL_WEIGHTS = np.array(
    [[1 / 12, -2 / 3, 2 / 3, -1 / 12], [0, 1, 1, 0], [-1 / 2, 1, -1, 1 / 2], [1, -4, -4, 1]]
)
_ONE_SIDED_WEIGHTS = np.array(
    [[4, -3, 4 / 3, -1 / 4], [-2, 1, 0, 0], [1, 0, -1, 1 / 2], [-4, 6, -4, 1]]
)
# For independent noise, the error of h f' is this share of the fourth difference.
_CENTRAL_GAIN = 0.114
_ONE_SIDED_GAIN = 0.667

# A slope with at most this relative error is "resolved". Otherwise it may be anything.
_RESOLVED = 0.3
# A smooth function with at most this relative error needs no check by longer steps.
_NEEDS_NO_CHECK = 1e-3
# A difference is not explained by rounding if it is this many times as large.
_CLEAR = 4.0
# Two slopes contradict each other if they differ by this many times their errors.
_CONTRADICTION = 2.0
# Roughness of up to this many standard deviations is noise. More may be a feature of the model.
_MOST_NOISE = 2.0
# Each longer step is this many times the last, and each shorter one at least this share of it.
_GROWTH = 4.0
_SHRINKAGE = 1 / 32
_MOST_LONGER = 12
_MOST_SHORTER = 6


def _row_norms(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", values, values))


def _as_column(values: np.ndarray) -> np.ndarray:
    return values[:, None]


class Steps(NamedTuple):
    """The steps that some lines allow. Each attribute has an entry for each line.

    Attributes:
        first: The h to try first. A line with 0 is left out.
        longest: The limit on h.
        ahead, behind: How far the line may be followed in each direction.
    """

    first: np.ndarray
    longest: np.ndarray
    ahead: np.ndarray
    behind: np.ndarray

    def at(self, index: object) -> "Steps":
        """Those of the lines with this index."""
        return Steps(*(each[index] for each in self))  # type: ignore[call-overload]


class Lines(NamedTuple):
    """A function with many values, along independent lines. By default each has a row of values.

    Attributes:
        changes: From a t for each line to f(t) - f(0). It is NaN outside the function's domain.
        rounding: For each line, the norm of the rounding error in its values.
        deviations: For each line, the norm of the change over one standard deviation.
        tolerance: The relative error at which the search ends.
        norms: From all values to the norm of each line's.
        spread: From a number for each line to one for each value, or an array that broadcasts so.
        most_overruling_error: The largest relative error with which a longer step may overrule.
    """

    changes: Callable[[np.ndarray], np.ndarray]
    rounding: np.ndarray
    deviations: np.ndarray
    tolerance: float = 1e-6
    norms: Callable[[np.ndarray], np.ndarray] = _row_norms
    spread: Callable[[np.ndarray], np.ndarray] = _as_column
    most_overruling_error: float = _RESOLVED


class Slopes(NamedTuple):
    """The derivative of each value. The other attributes have an entry for each line.

    Attributes:
        values: The derivatives. They are 0 on a line that was left out, or has failed.
        errors: The norm of their error. It is infinite if every step has left the domain.
        noise: The norm of the noise in the function's values. It is 0 if the slopes are within
            the tolerance, or if rounding explains their error.
        radii: About the t at which the Taylor series ceases to converge, or infinity if unknown.
    """

    values: np.ndarray
    errors: np.ndarray
    noise: np.ndarray
    radii: np.ndarray


class _Trial(NamedTuple):
    """The slopes for one step on each line.

    Attributes:
        shares: The errors over the norms of the slopes. They are infinite if nothing has changed.
        excess: The errors over those that would end the search.
        radii: As in `Slopes`.
        is_smooth: Whether the differences fall with their order, as those of noise do not.
        is_trusted: Whether the slope is resolved, and what disturbs it is slight enough for noise.
    """

    values: np.ndarray
    steps: np.ndarray
    errors: np.ndarray
    shares: np.ndarray
    excess: np.ndarray
    radii: np.ndarray
    is_smooth: np.ndarray
    is_trusted: np.ndarray

    @property
    def is_resolved(self) -> np.ndarray:
        return self.shares <= _RESOLVED

    def beats(self, other: "_Trial") -> np.ndarray:
        """By the relative error. Where neither is resolved, the slope may well be 0."""
        has_slope = self.is_resolved | other.is_resolved
        is_closer = (self.errors < other.errors) & np.isfinite(self.excess)
        return np.where(has_slope, self.shares < other.shares, is_closer)


def slopes_along(lines: Lines, steps: Steps) -> Slopes:
    """The slopes at t = 0."""
    near = np.minimum(steps.ahead, steps.behind)
    far = np.maximum(steps.ahead, steps.behind)
    longest = np.minimum(steps.longest, np.maximum(near / 2, far / 4))
    first = _trial(lines, steps, np.minimum(steps.first, longest))
    best, holds_farther = _lengthened(lines, steps, first, longest)
    best = _shortened(lines, steps, first, best, holds_farther)
    is_noisy = (best.excess > 1) & (best.shares < np.inf)
    noise = np.where(is_noisy, best.errors * best.steps, 0.0)
    has_ripples = is_noisy | (holds_farther & ~first.is_smooth)
    return Slopes(best.values, best.errors, noise, np.where(has_ripples, np.inf, best.radii))


def _lengthened(
    lines: Lines, steps: Steps, first: _Trial, longest: np.ndarray
) -> tuple[_Trial, np.ndarray]:
    """The best among the first trial and longer ones, and whether a longer one could overrule."""
    best = trial = first
    is_due = (first.steps > 0) & ~(first.is_smooth & (first.shares < _NEEDS_NO_CHECK))
    holds_farther = np.zeros_like(is_due)
    for _ in range(_MOST_LONGER):
        is_due &= (trial.shares > lines.tolerance) & (trial.errors < np.inf)
        is_due &= 2 * trial.steps <= longest
        if not is_due.any():
            break
        trial = _trial(lines, steps, np.minimum(_GROWTH * trial.steps, longest) * is_due)
        is_at_odds = best.is_resolved & _contradict(lines, trial, best)
        is_convincing = trial.is_trusted & (trial.shares <= lines.most_overruling_error)
        is_better = np.where(is_at_odds, is_convincing, trial.beats(best))
        best = _merged(lines, is_due & is_better, trial, best)
        holds_farther |= is_convincing
        is_due &= ~trial.is_smooth
    return best, holds_farther


def _shortened(
    lines: Lines, steps: Steps, first: _Trial, best: _Trial, holds_farther: np.ndarray
) -> _Trial:
    """The best after trials with shorter steps too, unless a longer step has helped."""
    trial = first
    radii = first.radii  # The longest step that shows a radius shows it best.
    is_due = (best.excess > 1) & ~(best.is_trusted & (best.steps > first.steps))
    for _ in range(_MOST_SHORTER):
        is_lost = (trial.excess == np.inf) & (trial.errors < np.inf)
        is_due &= (trial.excess > 1) & ~is_lost
        if not is_due.any():
            break
        # The error of a smooth function falls with the cube of the step.
        factors = np.clip(0.7 / np.cbrt(trial.excess), _SHRINKAGE, 1 / 2)
        trial = _trial(lines, steps, trial.steps * factors * is_due)
        is_better = trial.beats(best) & ~(holds_farther & _contradict(lines, trial, best))
        best = _merged(lines, is_due & is_better, trial, best)
        radii = np.where(radii == np.inf, trial.radii, radii)
        is_due &= is_better | ~best.is_trusted
    return best._replace(radii=radii)


def _contradict(lines: Lines, a: _Trial, b: _Trial) -> np.ndarray:
    return lines.norms(a.values - b.values) > _CONTRADICTION * (a.errors + b.errors)


def _merged(lines: Lines, is_taken: np.ndarray, new: _Trial, old: _Trial) -> _Trial:
    flags = [lines.spread(is_taken)] + [is_taken] * (len(new) - 1)
    return _Trial(*map(np.where, flags, new, old))


def _trial(lines: Lines, steps: Steps, lengths: np.ndarray) -> _Trial:
    h = 2.0 ** np.floor(np.log2(lengths))  # A power of two is added to a point with less rounding.
    is_central = 2 * h <= np.minimum(steps.ahead, steps.behind)
    signed = np.where(is_central | (steps.ahead >= steps.behind), h, -h)
    nodes = np.where(is_central[:, None], _CENTRAL, _ONE_SIDED).T * signed
    changes = np.array([lines.changes(t) for t in nodes])
    differences = np.tensordot(_CENTRAL_WEIGHTS, changes, 1)
    if not is_central.all():
        one_sided = np.tensordot(_ONE_SIDED_WEIGHTS, changes, 1)
        differences = np.where(lines.spread(is_central), differences, one_sided)
    first, second, third, fourth = map(lines.norms, differences)
    gains = np.where(is_central, _CENTRAL_GAIN, _ONE_SIDED_GAIN)
    # An odd function, such as tanh at 0, has no fourth difference. Its fifth is extrapolated.
    measured = np.fmax(gains * fourth, third**2 / np.maximum(first, second) / 2)
    is_valid = (h > 0) & np.isfinite(first + fourth)
    has_changed = is_valid & (first + fourth > 0)
    rounding = lines.rounding * gains / _CENTRAL_GAIN
    errors = np.maximum(measured, rounding)
    shares = np.where(has_changed, errors / first, np.inf)
    excess = measured / np.maximum(lines.tolerance * first, _CLEAR * rounding)
    is_smooth = (fourth < third) & (third > _CLEAR * rounding)
    radii = h * np.max([third / fourth, np.sqrt(second / fourth), np.cbrt(first / fourth)], axis=0)
    return _Trial(
        values=np.where(lines.spread(is_valid), differences[0] / lines.spread(signed), 0.0),
        steps=h,
        errors=np.where(is_valid, errors / h, np.inf),
        shares=shares,
        excess=np.where(has_changed, excess, np.where(h > 0, np.inf, 0.0)),
        radii=np.where(is_smooth & (measured > rounding), radii, np.inf),
        is_smooth=is_smooth,
        is_trusted=(shares <= _RESOLVED) & (measured <= _MOST_NOISE * lines.deviations),
    )
