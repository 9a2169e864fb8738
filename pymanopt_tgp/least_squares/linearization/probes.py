"""Tests of the user's functions along a random line: for mixed terms, wrong Jacobians, noise."""

import math

import numpy as np

from pymanopt_tgp.evaluation.derivative_checks import compare_quotients
from pymanopt_tgp.evaluation.differences import ProbeFailed
from pymanopt_tgp.geometry.bases import real_entries
from pymanopt_tgp.least_squares.linearization.coordinates import Coordinates
from pymanopt_tgp.least_squares.linearization.model import Model
from pymanopt_tgp.least_squares.residuals.evaluator import Evaluator
from pymanopt_tgp.least_squares.residuals.parts import Values
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.flags import every

# The length of the line, as a share of the size of each coordinate.
_LENGTH = 1e-3
# The relative error below which a Jacobian is right.
_AGREEMENT = 1e-5
# The spacings at which noise is measured, as shares of the size of each coordinate. The first two
# are for an unknown with a large offset: 3e-8 of a Unix time can be the width of a whole peak.
_SPACINGS = (1e-12, 2e-10, 3e-8, 5e-7, 8e-6, 1e-4, 2e-3, 3e-2)
# A residual changes smoothly if its fourth difference is below this share of its change.
_SMOOTH = 0.05
# The weights of the fourth difference, scaled so that it keeps the size of independent errors.
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / math.sqrt(70)


def _line(at: Coordinates, sizes: np.ndarray) -> np.ndarray:
    """A short random step, twice which stays within the bounds."""
    draws = np.random.default_rng(0).uniform(-0.5, 0.5, at.count)
    step = _LENGTH * sizes * (draws + np.copysign(0.5, draws))
    room = np.minimum(np.abs(step), np.maximum(at.above, at.below) / 2)
    inward = np.where(at.above >= at.below, room, -room)
    return np.where(np.minimum(at.above, at.below) < 2 * np.abs(step), inward, step)


def _residuals_after(evaluator: Evaluator, at: Coordinates, step: np.ndarray) -> np.ndarray:
    values = evaluator.values_at(at.moved(step))
    if values is None:
        raise ProbeFailed
    return values.flat


def refuse_mixed_terms(
    evaluator: Evaluator, at: Coordinates, values: Values, extents: np.ndarray, eps: float
) -> None:
    """Raise an error if the residuals of some term change with the arguments of another."""
    parts = evaluator.residuals.parts
    if not any(part.picks for part in parts):
        return
    point = at.moved(_line(at, extents))
    if point is None:
        return
    entries = real_entries(point)
    for part, arguments in zip(parts, values.arguments, strict=True):
        if not part.picks or len(arguments[0]) < 2:
            continue
        # At the start an unknown of 0 may hide the mixing, so the test is made at a point nearby.
        moved = [pick.take(entries) for pick in part.picks]
        base = np.array(evaluator.call(part, moved), float)  # None becomes NaN.
        half = np.random.default_rng(0).permutation(len(arguments[0])) % 2 == 0
        for is_moved in (half, ~half):
            pairs = zip(moved, arguments, strict=True)
            result = evaluator.call(part, [_with_rows(new, old, is_moved) for new, old in pairs])
            if result is None:
                continue
            changes = np.fmax(part.squares(result - base), 0)
            still = np.where(is_moved, 0.0, changes)
            if still.max() > eps * changes.max():
                raise ValueError(
                    f"The function of {part.name} mixes its terms: the residuals of term "
                    f"{still.argmax()} changed with the arguments of other terms. Each row of its "
                    "result may depend only on the same row of its arguments. A likely cause is a "
                    "solver with adaptive steps, such as one call of solve_ivp for all rows, whose "
                    "steps depend on every row. Call it once for each row, or use fixed steps"
                )


def _with_rows(array: np.ndarray, other: np.ndarray, is_taken: np.ndarray) -> np.ndarray:
    flags = is_taken.repeat(array.size // len(array)).reshape(array.shape)
    return np.where(flags, other, array)


def error_of_jacobian(evaluator: Evaluator, model: Model, extents: np.ndarray) -> float:
    """Its relative error, if differences show one along both a long and a short line. Otherwise 0.

    The long line alone would blame a right Jacobian if an unknown has a large offset: a thousandth
    of a Unix time steps over a whole peak.
    """
    line = _line(model.coordinates, np.fmin(extents, model.reach))
    error = _error_along(line, evaluator, model)
    is_wrong = error and _error_along(100 * model.eps**0.5 * line, evaluator, model)
    return error if is_wrong else 0.0


def _error_along(line: np.ndarray, evaluator: Evaluator, model: Model) -> float:
    known: dict[float, np.ndarray] = {}

    def quotient(t: float) -> np.ndarray:
        if t < 0:  # A bound may lie on that side, so extrapolate from the quotients on the other.
            return 3 * quotient(-t) - 2 * quotient(-2 * t)
        if t not in known:
            moved = _residuals_after(evaluator, model.coordinates, t * line)
            known[t] = model.weighted(moved - model.values.flat) / t
        if not np.isfinite(known[t]).all():
            raise ProbeFailed
        return known[t]

    claimed = model.jacobian.times(line)
    noise = 4 * model.eps * arrays.norm(model.magnitudes)
    enough = _AGREEMENT * arrays.norm(claimed) + 10 * noise
    mismatch = compare_quotients(claimed, quotient, arrays.norm, noise, enough)
    return mismatch.error if mismatch.is_wrong else 0.0


def measured_noise(
    evaluator: Evaluator, at: Coordinates, values: Values, extents: np.ndarray
) -> np.ndarray:
    """The size of each residual's noise, or 0 where it cannot be told.

    As in More and Wild, "Estimating computational noise" (2011), it is a high difference. Each
    residual takes the shortest spacing over which it changes smoothly: a longer one would take
    narrow features for noise, and a shorter one shows nothing of a residual that is rounded.
    """
    noise = np.zeros(len(values.flat))
    is_found = ~evaluator.residuals.is_observed()
    for spacing in _SPACINGS:
        step = _line(at, 2 * spacing / _LENGTH * extents) / 2
        try:
            moved = [_residuals_after(evaluator, at, k * step) for k in range(1, 5)]
        except ProbeFailed:
            break
        changes = np.array(moved) - values.flat
        difference = np.abs(_FOURTH_DIFFERENCE[1:] @ changes)
        is_straight = np.abs(changes[-1]) > 2 * np.abs(changes[0])
        is_smooth = is_straight & (difference < _SMOOTH * np.abs(changes[-1]))
        noise = np.where(is_smooth & ~is_found, difference, noise)
        is_found |= is_smooth
        if every(is_found):
            break
    return noise
