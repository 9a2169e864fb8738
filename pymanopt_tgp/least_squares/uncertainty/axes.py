"""Derivatives along the principal axes of a covariance, over a tenth of a standard deviation.

Such a step changes the function by the same amount in every direction, whatever the units are and
however near an entry is to zero. Steps along the coordinates would not do for a noisy function:
between correlated unknowns, what the data determine least is a small difference of large slopes.

The axes come from the derivatives, so a rough guess starts the search. It is repeated from the new
axes until the derivatives confirm the guess. All this is done for B independent components at once,
with n coordinates each. The function is the residuals of a fit, or the gradient of any other cost.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymanopt_tgp.least_squares.linearization.coordinates import Coordinates
from pymanopt_tgp.least_squares.uncertainty.slopes import Lines, Slopes, Steps, slopes_along

# The first step, in standard deviations along the axis.
FIRST_STEP = 0.1
# It changes a function by at least this power of the machine epsilon, relative to its magnitude.
RESOLUTION = 3 / 4
# A standard deviation can be huge, and the user's function should be spared wild arguments. So the
# first step moves a coordinate by at most a share of its size. One that is near zero may move by
# the standard deviation that it has when all others are known, if that changes its own residuals by
# at most the second share. Later steps may be longer.
_FIRST_SHARE = 1 / 8
_SHARE_OF_RESIDUALS = 1 / 100
_LONGEST_SHARE = 1 / 4
_MOST_DEVIATIONS = 128.0
# A curved block moves by at most this share of its size.
_CURVED_ROOM = 0.4
# A slope confirms the guess if they differ by at most the first share of it, or by the second
# share of the largest slope, which allows for a guess from forward differences.
_CONFIRMED = 0.3
_GUESS_ERROR = 1e-6
MOST_PASSES = 4
# From one pass to the next, a standard deviation grows by at most this factor.
_MOST_GROWTH = 1e3


class Sizing(NamedTuple):
    """What sizes the steps. Both attributes have an entry for every coordinate.

    Attributes:
        sigmas: The sigma of its component.
        magnitudes: The norm of the quantities that its residuals are computed from, or NaN.
    """

    sigmas: np.ndarray
    magnitudes: np.ndarray


class Axes(NamedTuple):
    """A basis for each component.

    A coordinate that is near a bound has an axis to itself, so that there is room on one side.

    Attributes:
        columns: The coordinates, of shape (B, n).
        scales: Each coordinate is multiplied by its scale, which makes its curvature 1.
        vectors: The axes in those scaled coordinates, as orthonormal rows: (B, n, n).
        steps: The steps along each axis, of shape (B, n).
    """

    columns: np.ndarray
    scales: np.ndarray
    vectors: np.ndarray
    steps: Steps

    def directions(self) -> np.ndarray:
        """The axes in the coordinates themselves, as rows."""
        return self.vectors / self.scales[:, None]

    def to_coordinates(self, slopes: np.ndarray) -> np.ndarray:
        """From derivatives along the axes to those along the coordinates, both (B, n, m)."""
        return self.scales[:, :, None] * (self.vectors.swapaxes(1, 2) @ slopes)

    def flags_of(self, flags: np.ndarray) -> np.ndarray:
        """For each axis, the flag of the coordinate that it moves most."""
        return np.take_along_axis(flags[self.columns], np.abs(self.vectors).argmax(axis=2), 1)


def principal_axes(
    at: Coordinates, columns: np.ndarray, curvatures: np.ndarray, scales: np.ndarray, sizing: Sizing
) -> Axes:
    """The axes of the covariances sigma^2 G^-1.

    Args:
        at: The coordinates.
        columns: Those of each component, (B, n).
        curvatures: The matrices G, (B, n, n).
        scales: The roots of their diagonals, (B, n). They are 0 for a coordinate without effect.
        sizing: What sizes the steps.
    """
    sigmas = sizing.sigmas[columns[:, :1]]
    magnitudes = sizing.magnitudes[columns]
    sizes = at.sizes[columns]
    curved_room = np.where(at.is_linear[columns], np.inf, _CURVED_ROOM * sizes)
    is_idle = scales == 0
    scales = np.where(is_idle, sigmas / (_FIRST_SHARE * np.where(sizes, sizes, 1.0)), scales)
    is_alone = is_idle | (np.minimum(at.below, at.above)[columns] * scales < sigmas)
    values, vectors = _eigenvectors(curvatures / scales[:, :, None] / scales[:, None], is_alone)

    def longest_within(rising: np.ndarray, falling: np.ndarray) -> np.ndarray:
        rooms = np.where(vectors > 0, rising[:, None], falling[:, None])
        return np.where(vectors == 0, np.inf, rooms / np.abs(vectors)).min(axis=2)

    deviations = sigmas / np.sqrt(np.abs(values))
    first = np.fmax(
        _FIRST_SHARE * sizes * scales, np.fmin(sigmas, _SHARE_OF_RESIDUALS * magnitudes)
    )
    longest = np.fmax(
        _LONGEST_SHARE * sizes * scales, np.fmin(_MOST_DEVIATIONS * sigmas, magnitudes)
    )
    above = np.minimum(at.above[columns], curved_room) * scales
    below = np.minimum(at.below[columns], curved_room) * scales
    steps = Steps(
        first=np.minimum(FIRST_STEP * deviations, longest_within(first, first)),
        longest=longest_within(longest, longest),
        ahead=longest_within(above, below),
        behind=longest_within(below, above),
    )
    return Axes(columns, scales, vectors, steps)


def _eigenvectors(matrices: np.ndarray, is_alone: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and rows of eigenvectors, with the coordinates that are alone split off."""
    count = is_alone.shape[1]
    coupled = np.where(is_alone[:, :, None] | is_alone[:, None], 0.0, matrices)
    # Distinct values above all eigenvalues keep these coordinates apart, and put them last.
    bound = np.abs(coupled).sum(axis=2).max(axis=1, keepdims=True) + 1
    np.einsum("bii->bi", coupled)[...] += is_alone * bound * (1 + np.arange(count) / count)
    values, vectors = np.linalg.eigh(coupled)
    vectors = vectors.swapaxes(1, 2)
    is_last = np.sort(is_alone, axis=1)
    is_exact = is_last[:, :, None] | is_alone[:, None]
    return np.where(is_last, 1.0, values), np.where(is_exact, vectors.round(), vectors)


def scales_of(at: Coordinates, columns: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
    """The roots of the diagonals. The coordinates of a curved block share theirs."""
    diagonal = np.zeros(at.count)
    diagonal[columns] = np.abs(np.einsum("bii->bi", curvatures))
    return np.sqrt(at.pooled(diagonal)[columns])


def beyond_domain(function: Callable, *arguments: Any) -> Any:
    """The value of a function that has worked at the point itself, or None if it raises here.

    A step of a standard deviation may reach the end of a table, or fail a check of the user's.
    """
    try:
        return function(*arguments)
    except MemoryError:
        raise
    except Exception:
        return None


class Derivative(NamedTuple):
    """The derivative of m values along the axes: `slopes` has the shapes (B, n, m) and (B, n)."""

    axes: Axes
    slopes: Slopes


class Function(abc.ABC):
    """The function whose derivative gives the curvature G.

    Attributes:
        at: The coordinates at the point.
        columns: Those of each component, (B, n).
        sizing: What sizes the steps.
    """

    at: Coordinates
    columns: np.ndarray
    sizing: Sizing

    @abc.abstractmethod
    def curvatures(self, rates: np.ndarray) -> np.ndarray:
        """G, from the derivatives along the coordinates, which have the shape (B, n, m)."""

    @abc.abstractmethod
    def lines(self, members: np.ndarray, axes: Axes) -> Callable[[np.ndarray], Lines]:
        """For these components, a function from a direction in each to the lines along those."""


def differentiate(function: Function, guess: np.ndarray) -> Derivative:
    """The derivative, from a guess of that along the coordinates."""
    members = np.arange(len(guess))
    least_scales: Any = 0.0
    found = None
    for _ in range(MOST_PASSES):
        columns = function.columns[members]
        curvatures = function.curvatures(guess)
        scales = np.maximum(scales_of(function.at, columns, curvatures), least_scales)
        axes = principal_axes(function.at, columns, curvatures, scales, function.sizing)
        slopes, is_confirmed = _along_axes(function.lines(members, axes), axes, guess, scales > 0)
        found = _updated(found, members, Derivative(axes, slopes))
        if is_confirmed.all():
            break
        members = members[~is_confirmed]
        guess = axes.to_coordinates(slopes.values)[~is_confirmed]
        least_scales = scales[~is_confirmed] / _MOST_GROWTH
    assert found is not None
    return found


def _along_axes(
    lines_along: Callable[[np.ndarray], Lines], axes: Axes, guess: np.ndarray, is_seen: np.ndarray
) -> tuple[Slopes, np.ndarray]:
    """The slopes, and for each component whether they confirm the guess.

    The guess stands for an axis that is not searched, or on which every step leaves the domain.
    """
    directions = axes.directions()
    is_searched = np.take_along_axis(is_seen, np.abs(axes.vectors).argmax(axis=2), 1)
    steps = axes.steps._replace(first=axes.steps.first * is_searched)
    values = directions @ guess
    sizes, gaps, errors, noise = np.zeros((4, *is_seen.shape))
    radii = np.full(is_seen.shape, np.inf)
    for k in np.flatnonzero(is_searched.any(axis=0)):
        lines = lines_along(directions[:, k])
        found = slopes_along(lines, steps.at(np.s_[:, k]))
        has_failed = found.errors == np.inf
        found.values[has_failed] = values[has_failed, k]
        sizes[:, k] = lines.norms(found.values)
        gaps[:, k] = lines.norms(found.values - values[:, k])
        errors[:, k] = np.where(has_failed, _GUESS_ERROR * sizes[:, k], found.errors)
        values[:, k] = found.values
        noise[:, k] = found.noise
        radii[:, k] = found.radii
    allowed = _CONFIRMED * sizes + 2 * errors + _GUESS_ERROR * sizes.max(axis=1, keepdims=True)
    return Slopes(values, errors, noise, radii), (gaps <= allowed).all(axis=1)


def _updated(old: Any, members: np.ndarray, new: Any) -> Any:
    """Nested tuples of arrays, in which the rows of these members are overwritten."""
    if old is None:
        return new
    if isinstance(old, np.ndarray):
        old[members] = new
        return old
    return type(old)(*(_updated(a, members, b) for a, b in zip(old, new, strict=True)))
