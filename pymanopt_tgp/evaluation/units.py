"""Gives each unknown of a run its own unit, so that one step length suits all of them at once.

The units u belong to the objective's geometry, which works on x / u. They stay 1 unless there are
two signs that they differ, since one alone is often an accident of the start. With the start x and
its gradient g, each of two rules looks for such a pair:

1. Sizes and slopes. Let F be the largest |g x| of any entry. If F is below a tenth of the
   largest |x| times the largest |g|, the large entries have small slopes. Then u = |x|. But an
   entry whose |g x| is far below F may be small by accident. It gets a guess, which the second
   rule then corrects without asking for a second sign. And no unit is shorter than a step over
   which a level cost still falls in a straight line.
2. Slopes and curvatures. If the slopes span many decades, the Hessian is equilibrated. Its weights
   become units if they balance the slopes too, which on a plateau they do not.

A curved factor counts as one entry whose unit is fixed. If the units differ, `renew` later raises
that of an entry that has outgrown it. If all units are 1, they stay so.
"""

import math
from typing import NamedTuple

import numpy as np

from pymanopt_tgp.evaluation.equilibration import Equilibration
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.geometry.bounds import interior
from pymanopt_tgp.geometry.box import BoxGeometry
from pymanopt_tgp.geometry.positive import PositiveGeometry
from pymanopt_tgp.support.arrays import Point
from pymanopt_tgp.support.options import DEFAULT_TOLERANCE

# Units that differ by less than this factor count as alike.
_ALIKE = 10.0
# Two sizes are far apart if they differ by more than this factor.
_FAR = 100.0
# Slopes span many decades if their common logarithms have this standard deviation. Those of a
# Gaussian vector have 0.5.
_WIDE_SPREAD = 1.5
# Weights balance the slopes if they leave this share of that deviation. On a plateau, slope and
# curvature are small by the same factor, and the weights, which go by its root, leave a half.
_BALANCED = 0.4


class _Entries(NamedTuple):
    """Entries of the point as flat arrays, in the present units.

    Attributes:
        sizes: |x|, but at most the width: for x in [1000, 1001], the size is 1.
        slopes: |g|.
        widths: The distance between an entry's bounds. It is infinite if the entry lacks one.
    """

    sizes: np.ndarray
    slopes: np.ndarray
    widths: np.ndarray


def choose(objective: Objective, start: Iterate, trusts_curvature: bool = False) -> Iterate:
    """Give the objective its first units. Returns the start, evaluated again if they are not 1.

    With `trusts_curvature`, the second rule applies whatever the slopes, as it must at a minimum.
    """
    current = _choose_for_positive_factors(objective, start)
    if not any(map(_is_scalable, objective.geometry.factors)):
        return current
    entries = _entries(objective.geometry, current)
    by_size = _by_size(entries, _curved_entries(objective.geometry, current))
    if by_size is not None:
        if (by_size > _ALIKE * entries.sizes).any():  # Some unit is a guess.
            trusts_curvature = True
        by_descent = _linear_descent(objective, current, entries) * entries.slopes
        current = _multiply(objective, current, np.maximum(by_size, by_descent))
    if trusts_curvature or _has_uneven_slopes(objective.geometry, current):
        weights = _by_curvature(objective, current, trusts_curvature)
        if weights is not None:
            current = _multiply(objective, current, weights)
    return current


def renew(objective: Objective, current: Iterate) -> Iterate | None:
    """Raise each unit to its entry's size, if one entry has outgrown it far more than another.

    Returns:
        The iterate, evaluated again in the new units. None if they stay as they are.
    """
    geometry = objective.geometry
    if not any(_is_scalable(each) and each.units is not None for each in geometry.factors):
        return None
    growth = np.maximum(_entries(geometry, current).sizes, 1)
    least = growth.min() if all(map(_is_scalable, geometry.factors)) else 1.0
    if growth.max() <= _FAR * least:
        return None
    return _multiply(objective, current, growth)


def _has_uneven_slopes(geometry: Geometry, at: Iterate) -> bool:
    """Whether they span many decades. Those of a point that may have converged say nothing."""
    if at.users_gradient_norm < DEFAULT_TOLERANCE:
        return False
    return _spread(_entries(geometry, at).slopes) > _WIDE_SPREAD


def _by_size(entries: _Entries, others: _Entries) -> np.ndarray | None:
    """The units of `entries` by the first rule, or None. The `others` count, but keep theirs."""
    sizes = np.concatenate([entries.sizes, others.sizes])
    slopes = np.concatenate([entries.slopes, others.slopes])
    effects = sizes * slopes
    F = effects.max()
    if not 0 < F < math.inf:
        return None
    # An entry with next to no effect is no sign. It may be small by accident, or have converged.
    has_effect = effects >= F / _FAR**2
    largest = sizes[has_effect].max()
    smallest = F / slopes[has_effect].max()
    if largest <= _ALIKE * smallest:
        return None
    # An entry without effect gets the unit that would give it a typical one. A unit that is too
    # large can throw its entry far off, so this guess is at most the middle of the known units.
    middle = math.sqrt(largest) * math.sqrt(smallest)
    typical = np.exp(np.log(effects[has_effect]).mean())
    is_guessed = ~has_effect[: entries.sizes.size] & (entries.slopes > 0)
    guesses = np.where(entries.sizes > 0, 0.0, middle)
    guesses[is_guessed] = np.minimum(typical / entries.slopes[is_guessed], middle)
    return np.minimum(np.maximum(entries.sizes, guesses), entries.widths)


def _linear_descent(objective: Objective, current: Iterate, entries: _Entries) -> float:
    """A t for which the cost falls as predicted over the step -t g, though that is far beyond |x|.

    An amplitude that is small by accident makes the effects of all entries as small as its own, so
    it passes for a unit. It shows in a cost that is level over the sizes of the entries. Only then
    is this tried, with a few evaluations. It is 0 if there is no such t.
    """
    F = (entries.sizes * entries.slopes).max()
    if not 0 < F < abs(current.cost) / _FAR**2:
        return 0.0
    norm = current.gradient_norm
    found = 0.0
    gain = _FAR * F
    while _ALIKE * gain < abs(current.cost):
        t = gain / norm / norm
        end = objective.evaluate(objective.geometry.move(current.point, current.gradient, t))
        if not current.cost - end.cost > gain / 2:
            break
        found = t
        gain *= _ALIKE
    return found


def _by_curvature(
    objective: Objective, current: Iterate, trusts_curvature: bool
) -> np.ndarray | None:
    """Equilibrate, which takes a few gradients. Returns units by the second rule, or None.

    If it `trusts_curvature`, the weights need not balance the slopes, and an entry's size is
    preferred to a weight that is not far from it.
    """
    geometry = objective.geometry
    at = current
    if objective.bounds:  # Held entries have no slope and no curvature.
        at = objective.probe(interior(objective.bounds, current.point)) or current
    equilibration = Equilibration(objective)
    equilibration.equilibrate(at, equilibration.differences(at))
    if equilibration.spread() <= _ALIKE:
        return None
    of_entries, of_others = [], []
    groups = geometry.factors, geometry.split(at.point), equilibration.weights
    for factor, x, weight in zip(*groups, strict=True):
        if _is_scalable(factor):
            of_entries.append(np.broadcast_to(weight, x.shape))
        else:
            of_others.append(weight)
    weights = _flat(of_entries)
    if of_others:
        weights /= np.median(_flat(of_others))
    if not trusts_curvature:
        slopes = _entries(geometry, at).slopes
        return weights if _spread(slopes * weights) < _BALANCED * _spread(slopes) else None
    sizes = _entries(geometry, current).sizes
    if sizes.any() and not of_others:
        # Only the ratios of the weights are known. Scale them so that each is at least the size of
        # its entry. If all sizes are below 1, they are first scaled up until the largest is 1.
        weights *= (sizes / weights).max() / min(sizes.max(), 1)
    is_near = (weights / _FAR <= sizes) & (sizes <= weights * _FAR)
    return np.where(is_near, sizes, weights)


def _choose_for_positive_factors(objective: Objective, start: Iterate) -> Iterate:
    """Apply the first rule to each `Positive` factor, whose g is x times the Euclidean gradient.

    Its steps are relative to x. Its units only serve to tell when an entry is near the boundary.
    """
    geometry = objective.geometry
    groups = geometry.factors, geometry.split(start.point), geometry.split(start.gradient)
    units: list[np.ndarray | None] = []
    for factor, x, g in zip(*groups, strict=True):
        found = None
        if isinstance(factor, PositiveGeometry):
            entries = _Entries(_flat([x]), _flat([np.abs(g) / x]), np.full(x.size, math.inf))
            found = _by_size(entries, _Entries(np.empty(0), np.empty(0), np.empty(0)))
        units.append(None if found is None else _shaped_like(found, x))
    if all(each is None for each in units):
        return start
    return objective.change_units(units, start)


def _is_scalable(factor: Geometry) -> bool:
    """Whether the factor's steps are taken in its units, as they are not on `Positive`."""
    return factor.takes_units and factor.has_linear_factor


def _entries(geometry: Geometry, at: Iterate) -> _Entries:
    """The entries of all factors whose steps are taken in units."""
    sizes, slopes, widths = [], [], []
    groups = geometry.factors, geometry.split(at.point), geometry.split(at.gradient)
    for factor, x, g in zip(*groups, strict=True):
        if not _is_scalable(factor):
            continue
        width = np.full(x.shape, math.inf)
        if isinstance(factor, BoxGeometry):
            width = factor.in_units(factor.widths)
        sizes.append(np.minimum(np.abs(factor.in_units(x)), width))
        slopes.append(np.abs(g))
        widths.append(width)
    return _Entries(_flat(sizes), _flat(slopes), _flat(widths))


def _curved_entries(geometry: Geometry, at: Iterate) -> _Entries:
    """One entry for each other factor, with the root mean squares of its point and gradient."""
    sizes, slopes = [], []
    groups = geometry.factors, geometry.split(at.point), geometry.split(at.gradient)
    for factor, x, g in zip(*groups, strict=True):
        if not _is_scalable(factor):
            root = math.sqrt(factor.manifold.dim or 1)
            sizes.append(factor.rounding_scale(x) / root)
            slopes.append(factor.norm(x, g) / root)
    return _Entries(_flat(sizes), _flat(slopes), np.full(len(sizes), math.inf))


def _multiply(objective: Objective, current: Iterate, multiples: np.ndarray) -> Iterate:
    """Multiply the units of the `_entries`, but not by 0. Returns the iterate, evaluated anew."""
    geometry = objective.geometry
    units = []
    end = 0
    for factor, x in zip(geometry.factors, geometry.split(current.point), strict=True):
        own = factor.units
        if _is_scalable(factor):
            start = end
            end += x.size
            present = 1.0 if own is None else own.ravel()
            part = multiples[start:end]
            own = _shaped_like(np.where(part > 0, part, 1) * present, x)
        units.append(own)
    return objective.change_units(units, current)


def _shaped_like(units: np.ndarray, x: Point) -> np.ndarray:
    """Powers of two, in the shape and precision of x, whose squares do not overflow."""
    limit = math.sqrt(np.finfo(x.dtype).max) / 2
    powers = np.exp2(np.round(np.log2(np.clip(units, 1 / limit, limit))))
    return powers.astype(x.real.dtype).reshape(x.shape)


def _spread(values: np.ndarray) -> float:
    """The standard deviation of the common logarithms of the values that are not zero."""
    logarithms = np.log10(values[values > 0])
    return float(logarithms.std()) if logarithms.size else 0.0


def _flat(parts: list) -> np.ndarray:
    return np.concatenate([np.empty(0), *map(np.ravel, parts)])
