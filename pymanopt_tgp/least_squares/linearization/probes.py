"""Tests of the user's functions along a random line: for mixed terms, wrong Jacobians, noise."""

import math

import numpy as np

from pymanopt_tgp.evaluation.derivative_checks import compare_quotients
from pymanopt_tgp.evaluation.differences import ProbeFailed
from pymanopt_tgp.geometry.bases import real_entries
from pymanopt_tgp.least_squares.linearization.linearizer import Linearizer
from pymanopt_tgp.least_squares.linearization.model import Model
from pymanopt_tgp.least_squares.residuals.parts import Values
from pymanopt_tgp.support import arrays

# The length of the line, as a share of the size of each coordinate.
_LENGTH = 1e-3
# The relative error below which a Jacobian is right.
_AGREEMENT = 1e-5
# The spacings at which noise is measured, in lengths of the line. The second resolves float32.
_SPACINGS = (4e-3, 5e-4)
# The weights of the fourth difference, scaled so that it keeps the size of independent errors.
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / math.sqrt(70)


def _line(linearizer: Linearizer, sizes: np.ndarray) -> np.ndarray:
    """A short random step, twice which stays within the bounds."""
    at = linearizer.at
    draws = np.random.default_rng(0).uniform(-0.5, 0.5, at.count)
    step = _LENGTH * sizes * (draws + np.copysign(0.5, draws))
    room = np.minimum(np.abs(step), np.maximum(at.above, at.below) / 2)
    inward = np.where(at.above >= at.below, room, -room)
    return np.where(np.minimum(at.above, at.below) < 2 * np.abs(step), inward, step)


def _residuals_after(linearizer: Linearizer, step: np.ndarray) -> np.ndarray:
    point = linearizer.at.moved(step)
    values = None if point is None else linearizer.call(linearizer.residuals, point)
    if values is None:
        raise ProbeFailed
    return values.flat


def refuse_mixed_terms(linearizer: Linearizer, values: Values) -> None:
    """Raise an error if the residuals of some term change with the arguments of another."""
    parts = linearizer.residuals.parts
    if not any(part.picks for part in parts):
        return
    point = linearizer.at.moved(_line(linearizer, linearizer.intervals.extents()))
    if point is None:
        return
    entries = real_entries(point)
    for part, arguments in zip(parts, values.arguments, strict=True):
        if not part.picks or len(arguments[0]) < 2:
            continue
        # The test is made beside the start, where a factor of zero may hide the mixing.
        moved = [pick.take(entries) for pick in part.picks]
        base = np.array(linearizer.call(part, moved), float)  # None becomes NaN.
        half = np.random.default_rng(0).permutation(len(arguments[0])) % 2 == 0
        for is_moved in (half, ~half):
            pairs = zip(moved, arguments, strict=True)
            result = linearizer.call(part, [_with_rows(new, old, is_moved) for new, old in pairs])
            if result is None:
                continue
            changes = np.fmax(part.squares(result - base), 0)
            still = np.where(is_moved, 0.0, changes)
            if still.max() > linearizer.eps * changes.max():
                raise ValueError(
                    f"The function of {part.name} mixes its terms: the residuals of term "
                    f"{still.argmax()} changed with the arguments of other terms. Each row of its "
                    "result may depend only on the same row of its arguments"
                )


def _with_rows(array: np.ndarray, other: np.ndarray, is_taken: np.ndarray) -> np.ndarray:
    flags = is_taken.repeat(array.size // len(array)).reshape(array.shape)
    return np.where(flags, other, array)


def error_of_jacobian(linearizer: Linearizer, values: Values, model: Model) -> float:
    """Its relative error, if differences show one along both a long and a short line. Otherwise 0.

    The long line is far too long for an unknown with a large offset.
    """
    line = _line(linearizer, np.fmin(linearizer.intervals.extents(), model.reach))
    error = _error_along(line, linearizer, values, model)
    is_wrong = error and _error_along(100 * linearizer.eps**0.5 * line, linearizer, values, model)
    return error if is_wrong else 0.0


def _error_along(line: np.ndarray, linearizer: Linearizer, values: Values, model: Model) -> float:
    known: dict[float, np.ndarray] = {}

    def quotient(t: float) -> np.ndarray:
        if t < 0:  # There may be a bound on that side, so it is extrapolated.
            return 3 * quotient(-t) - 2 * quotient(-2 * t)
        if t not in known:
            known[t] = model.weighted(_residuals_after(linearizer, t * line) - values.flat) / t
        if not np.isfinite(known[t]).all():
            raise ProbeFailed
        return known[t]

    claimed = model.jacobian.times(line)
    noise = 4 * linearizer.eps * arrays.norm(model.magnitudes)
    enough = _AGREEMENT * arrays.norm(claimed) + 10 * noise
    mismatch = compare_quotients(claimed, quotient, arrays.norm, noise, enough)
    return mismatch.error if mismatch.is_wrong else 0.0


def measured_noise(linearizer: Linearizer, values: Values) -> np.ndarray | None:
    """The size of each residual's noise, or None if the residuals are too rough to tell.

    As in More and Wild, "Estimating computational noise" (2011), it is a high difference. What is
    smooth in that falls with the spacing, and what is noise does not.
    """
    line = _line(linearizer, linearizer.intervals.extents())
    found: list[np.ndarray] = []
    for spacing in _SPACINGS:
        try:
            moved = [_residuals_after(linearizer, k * spacing * line) for k in range(1, 5)]
        except ProbeFailed:
            return None
        changes = np.nan_to_num(np.array(moved) - values.flat, posinf=0, neginf=0)
        noise = np.abs(_FOURTH_DIFFERENCE[1:] @ changes)
        is_straight = arrays.norm(changes[-1]) > 2 * arrays.norm(changes[0])
        if not (found or is_straight):
            return None
        found.append(noise)
    coarse, fine = found
    return coarse + fine if arrays.norm(coarse) < 20 * arrays.norm(fine) else None
