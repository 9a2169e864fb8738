"""Gives each unknown of a run its own unit, so that one step length suits all of them at once.

The units u belong to the objective's geometry, which works on x / u. The start alone does not
determine them: an entry of 0.01 may be a rate, or a small random number in a matrix whose entries
will all grow to 1. So the Hessian H decides. The *imbalance* of some units is the largest row norm
of diag(u) H diag(u) over the least, and three gradients estimate it. The rule is:

1. Take u = |x| if that cuts the imbalance. The likelier it is that the sizes differ by chance,
   the larger the cut must be: see `_needed_cut`.
2. If the imbalance is still above 1,000, equilibrate H. Take its weights if they also even out the
   gradient. If 1 had to guess the unit of an entry that is 0, take them in any case.

Most runs skip all this, since their start shows no sign of different units. A curved factor counts
as one entry whose unit is fixed. Once there are units, `renew` raises those that become too small.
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

# Sizes that differ by less than this factor are alike, and by more than the next one far apart.
_ALIKE = 10.0
_FAR = 100.0
# The solvers cope with an imbalance up to this, which a start can also have by accident.
_TOLERABLE_IMBALANCE = 1e3
# A start of up to this many entries is usually written by hand. A longer one is often random or
# computed, and then its entries differ in size by chance.
_FEW = 10
# The spread of some numbers is the standard deviation of their common logarithms. This is that of
# Gaussian numbers, and one draw of such numbers, or of uniform ones, rarely exceeds the second.
_GAUSSIAN_SPREAD = 0.5
_SPREAD_OF_A_DRAW = 0.75
# The factors by which the sizes must cut the imbalance. Units that differ by chance slow down
# steepest descent, even where they balance the two factors of a product.
_CUT_IF_FEW = 1.0
_CUT_IF_MANY = 50.0
_CUT_IF_ONE_DRAW = 1e4
# The slopes, which are the sizes of the gradient's entries, span many decades beyond this spread.
_WIDE_SPREAD = 1.5
# Weights even out the slopes if multiplying by them leaves this share of their spread, besides the
# spread of Gaussian numbers. The share is below 1/2 to reject the weights from a plateau, which
# would be far too large. There, slope and curvature are small by the same factor e, and the weight
# is 1 / sqrt(e). So the weighted slope is sqrt(e), which only halves its logarithm.
_EVENED_OUT = 0.4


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


def choose(objective: Objective, start: Iterate, may_be_stationary: bool = False) -> Iterate | None:
    """Give the objective its first units.

    If the start `may_be_stationary`, its slopes mean nothing, and only the Hessian counts.

    Returns:
        The start, evaluated again in the new units. None if they stay 1.
    """
    rescaled = _choose_for_positive_factors(objective, start)
    return _choose_for_linear_factors(objective, rescaled or start, may_be_stationary) or rescaled


def _choose_for_linear_factors(
    objective: Objective, start: Iterate, may_be_stationary: bool
) -> Iterate | None:
    geometry = objective.geometry
    if not any(map(_is_scalable, geometry.factors)):
        return None
    if not (may_be_stationary or _hints_at_units(geometry, start)):
        return None
    entries = _entries(geometry, start)
    at = start
    if objective.bounds:  # Entries that are held at a bound have no slope and no curvature.
        at = objective.probe(interior(objective.bounds, start.point)) or start
    units = np.ones(entries.sizes.size)
    imbalance = _equilibration(objective, at, units).measure_imbalance(at)
    needed_cut = _needed_cut(entries.sizes)
    has_guess = False
    if imbalance > needed_cut:
        sizes = _without_zeros(entries)
        in_sizes = _equilibration(objective, at, sizes)
        imbalance_of_sizes = in_sizes.measure_imbalance(at)
        # Over sizes such as 1e-20 the gradient may not change at all, which shows no balance.
        is_cut = in_sizes.curvature > 0 and needed_cut * imbalance_of_sizes <= imbalance
        if needed_cut == 0 or is_cut:
            units = sizes
            imbalance = imbalance_of_sizes
            has_guess = not entries.sizes.all()
    if has_guess or imbalance > _TOLERABLE_IMBALANCE:
        weights = _equilibrate(objective, at, units)
        slopes = _entries(geometry, at).slopes
        even_enough = math.hypot(_EVENED_OUT * _spread(slopes), _GAUSSIAN_SPREAD)
        if may_be_stationary or has_guess or _spread(slopes * weights) < even_enough:
            units = weights
    if (units == 1).all():
        return None
    return _multiply(objective, start, np.minimum(units, entries.widths))


def renew(objective: Objective, current: Iterate) -> Iterate | None:
    """Raise each unit to its entry's size, if the entries have grown very unequally.

    That is so if |x| / unit, taken as at least 1, is over 100 times as large for one entry as for
    another.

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


def _hints_at_units(geometry: Geometry, at: Iterate) -> bool:
    """Whether the start suggests that the unknowns have different units.

    The signs are that the large entries have the small slopes, or that slopes span many decades.
    """
    entries = _entries(geometry, at)
    others = _curved_entries(geometry, at)
    sizes = np.concatenate([entries.sizes, others.sizes])
    slopes = np.concatenate([entries.slopes, others.slopes])
    if 0 < _ALIKE * (sizes * slopes).max() < sizes.max() * slopes.max():
        return True
    may_have_converged = at.users_gradient_norm < DEFAULT_TOLERANCE
    return _spread(entries.slopes) > _WIDE_SPREAD and not may_have_converged


def _needed_cut(sizes: np.ndarray) -> float:
    """The factor by which these sizes must cut the imbalance, to be taken for the units."""
    if not sizes.any():
        return math.inf
    if sizes.size > _FEW:
        may_be_one_draw = _spread(sizes) < _SPREAD_OF_A_DRAW
        return _CUT_IF_ONE_DRAW if may_be_one_draw else _CUT_IF_MANY
    # People write 0.01 for an unknown of any size, but not 500. Without small entries the sizes are
    # trusted as they are, since a far start may lie on a plateau, whose Hessian misleads.
    is_deliberate = sizes.min() >= 1 and sizes.max() > _ALIKE
    return 0.0 if is_deliberate else _CUT_IF_FEW


def _without_zeros(entries: _Entries) -> np.ndarray:
    """The sizes, with a guess in place of each zero.

    The guess makes the entry's size times its slope typical of the other entries. A slope can be
    tiny by accident, so no guess exceeds the largest size. Without a slope it is the typical size.
    """
    guesses = np.full(entries.sizes.size, _geometric_mean(entries.sizes))
    effects = entries.sizes * entries.slopes
    if effects.any():
        np.divide(_geometric_mean(effects), entries.slopes, out=guesses, where=entries.slopes > 0)
    return np.where(entries.sizes > 0, entries.sizes, np.minimum(guesses, entries.sizes.max()))


def _equilibration(objective: Objective, at: Iterate, units: np.ndarray) -> Equilibration:
    """An equilibration whose weights are these units, and 1 for each curved factor."""
    equilibration = Equilibration(objective)
    by_factor = _by_factor(objective.geometry, at.point, units)
    equilibration.set_weights([1.0 if part is None else part for part in by_factor])
    return equilibration


def _equilibrate(objective: Objective, at: Iterate, units: np.ndarray) -> np.ndarray:
    """Units that balance the Hessian, found from these ones with up to 24 gradients."""
    equilibration = _equilibration(objective, at, units)
    equilibration.equilibrate(at, equilibration.differences(at))
    of_entries, of_others = [], []
    for factor, weight in zip(objective.geometry.factors, equilibration.weights, strict=True):
        if _is_scalable(factor):
            of_entries.append(weight)
        else:
            of_others.append(weight)
    # The unit of a curved factor stays 1.
    return _flat(of_entries) / (np.median(_flat(of_others)) if of_others else 1)


def _choose_for_positive_factors(objective: Objective, start: Iterate) -> Iterate | None:
    """Give each `Positive` factor the units x, if its gradient x G is more even than G.

    G is the Euclidean gradient. Ordinary steps on `Positive` are relative to x already, and ignore
    the units. The units serve the projected gradient steps towards a minimum at zero (see
    `solver.escapes.boundary`), and tell when an entry is near zero.
    """
    geometry = objective.geometry
    groups = geometry.factors, geometry.split(start.point), geometry.split(start.gradient)
    units: list[np.ndarray | None] = []
    for factor, x, g in zip(*groups, strict=True):
        helps = isinstance(factor, PositiveGeometry) and _spread(np.abs(g)) < _spread(np.abs(g / x))
        units.append(_powers_of_two(x) if helps else None)
    if all(each is None for each in units):
        return None
    return objective.change_units(units, start)


def _is_scalable(factor: Geometry) -> bool:
    """Whether the factor's steps are taken in its units. `Positive` has units, but is excluded."""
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


def _by_factor(geometry: Geometry, point: Point, flat: np.ndarray) -> list[np.ndarray | None]:
    """A value for each of the `_entries`, in the shapes of their factors. Others get None."""
    parts: list[np.ndarray | None] = []
    end = 0
    for factor, x in zip(geometry.factors, geometry.split(point), strict=True):
        if _is_scalable(factor):
            parts.append(flat[end : end + x.size].reshape(x.shape).astype(x.real.dtype))
            end += x.size
        else:
            parts.append(None)
    return parts


def _multiply(objective: Objective, current: Iterate, multiples: np.ndarray) -> Iterate:
    """Multiply the units of the `_entries`, and return the iterate, evaluated in the new units.

    A multiple of 0 leaves its unit as it is.
    """
    geometry = objective.geometry
    by_factor = _by_factor(geometry, current.point, np.where(multiples > 0, multiples, 1))
    units = []
    for factor, multiple in zip(geometry.factors, by_factor, strict=True):
        present = 1.0 if factor.units is None else factor.units
        units.append(factor.units if multiple is None else _powers_of_two(multiple * present))
    return objective.change_units(units, current)


def _powers_of_two(units: np.ndarray) -> np.ndarray:
    """The nearest powers of two whose squares neither overflow nor underflow."""
    limit = math.sqrt(np.finfo(units.dtype).max) / 2
    return np.asarray(np.exp2(np.round(np.log2(np.clip(units, 1 / limit, limit)))))


def _spread(values: np.ndarray) -> float:
    """The standard deviation of the common logarithms of the values that are not zero."""
    logarithms = np.log10(values[values > 0])
    return float(logarithms.std()) if logarithms.size else 0.0


def _geometric_mean(values: np.ndarray) -> float:
    """The geometric mean of the values that are not zero."""
    return float(np.exp(np.log(values[values > 0]).mean()))


def _flat(parts: list) -> np.ndarray:
    return np.concatenate([np.empty(0), *map(np.ravel, parts)])
