"""Finds directions along which the cost is flat although the residuals change.

Turning a whole pose graph may turn all its residuals too, and leave their norms alone. J'J takes
that for a direction which the data determine. The true Hessian

    H = J'J + S,    S v = (dJ/dv)' r,

does not. So conjugate gradients, preconditioned by J'J, try to solve a system with H. They end in a
few steps if H is close to J'J, and else come upon the flat direction. A first search is cheap and
rough. Only if it finds a candidate does a careful one follow.
"""

from collections.abc import Callable

import numpy as np

from pymanopt_tgp.least_squares.algebra.matrices import Solve
from pymanopt_tgp.least_squares.linearization.linearizer import Linearizer
from pymanopt_tgp.least_squares.linearization.model import Accuracy, Model
from pymanopt_tgp.least_squares.residuals.parts import Values
from pymanopt_tgp.least_squares.uncertainty.axes import FIRST_STEP, beyond_domain
from pymanopt_tgp.least_squares.uncertainty.inverses import Curvature, Estimate, Inverse, Rates

# A direction is flat if its true curvature is below this share of what J'J gives it, or is lost in
# the error of the differences. What is left of the gradient bends it by up to the second share, and
# these many steps remove that.
_FLAT = 1e-6
_NEARLY_FLAT = 1e-2
_POLISHING_STEPS = 8
# The rough search takes differences of J over this many standard deviations.
_STEP = 1e-2
# The rough and the careful solve end when their squared residual has fallen to these shares.
_ROUGH_TOLERANCE = 1e-3
_TOLERANCE = 1e-6
_MOST_STEPS = 20

# From a direction v and about J'J v, to H v and whether v counts as flat.
_Product = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, bool]]


def moved_by_symmetry(
    linearizer: Linearizer,
    model: Model,
    curvature: Curvature,
    inverse: Inverse,
    rates: Rates,
    estimate: Estimate,
    is_searched: np.ndarray,
) -> np.ndarray:
    """For each quantity, whether such a direction moves it, within the searched coordinates."""
    variances = estimate.variances()
    weights = np.where((variances > 0) & ~estimate.is_undetermined, variances**-0.5, 0.0)
    mixture = weights * np.random.default_rng(0).standard_normal(len(weights))
    right = rates.matrix.T @ mixture * is_searched
    direction = None
    if right.any():
        rough = _rough_product(linearizer, model, curvature)
        if _flat_direction(rough, inverse.solve, right, _ROUGH_TOLERANCE) is not None:
            careful = _careful_product(linearizer, model, inverse.solve)
            direction = _flat_direction(careful, inverse.solve, right, _TOLERANCE)
    if direction is None:
        return np.zeros(len(weights), bool)
    moves = np.abs(rates.matrix @ direction) * weights
    return moves >= moves.max() / 10


def _flat_direction(
    times_hessian: _Product, solve: Solve, right: np.ndarray, tolerance: float
) -> np.ndarray | None:
    """One that is not orthogonal to `right`, if any is found. `solve` applies (J'J)^-1."""
    residual = by_jacobian = right
    direction = solve(residual)
    first = product = residual.dot(direction)
    for _ in range(_MOST_STEPS):
        if not product > tolerance * first:
            return None
        image, is_flat = times_hessian(direction, by_jacobian)
        if is_flat:
            return direction
        residual = residual - product / direction.dot(image) * image
        preconditioned = solve(residual)
        earlier, product = product, residual.dot(preconditioned)
        direction = preconditioned + product / earlier * direction
        by_jacobian = residual + product / earlier * by_jacobian
    return None


def _rough_product(linearizer: Linearizer, model: Model, curvature: Curvature) -> _Product:
    """With S v from a forward difference of J'r, for a fixed r."""
    at = model.coordinates
    slopes = model.weighted(model.residuals)
    deviations = curvature.sigmas / curvature.scales
    rooms = np.where(at.is_linear, np.minimum(at.below, at.above), at.sizes / 100)
    steps = np.fmin(FIRST_STEP * deviations, rooms / 2)
    steps = np.where(curvature.scales > 0, steps, 0.0)

    def pull(values: Values | None) -> np.ndarray:
        if values is not None and linearizer.takes_differences:
            ends = [
                linearizer.quotients(values, h).transposed_times(slopes) for h in (steps, -steps)
            ]
            return np.where(steps > 0, (ends[0] + ends[1]) / 2, 0.0)
        there = None if values is None else linearizer.model(values, Accuracy.FINE)
        return np.full(at.count, np.nan) if there is None else _pull(there, slopes)

    base = beyond_domain(pull, model.values) if linearizer.takes_differences else model.gradient

    def times_hessian(direction: np.ndarray, by_jacobian: np.ndarray) -> tuple[np.ndarray, bool]:
        claimed = direction.dot(by_jacobian)
        t = _STEP * curvature.sigmas[direction != 0].min() / np.sqrt(claimed)
        t = min(t, _STEP / np.max(np.abs(direction) / np.fmax(at.sizes, deviations)))
        there = beyond_domain(lambda: pull(linearizer.values_after(model, t * direction)))
        image = by_jacobian + (np.nan if there is None or base is None else (there - base) / t)
        return image, abs(direction.dot(image)) < _NEARLY_FLAT * claimed

    return times_hessian


def _careful_product(linearizer: Linearizer, model: Model, solve: Solve) -> _Product:
    """At a point nearer to the minimum, with S v from central differences."""
    model = linearizer.model(model.values, Accuracy.MEASURED) or model
    for _ in range(_POLISHING_STEPS):
        gradient = model.projected_gradient()
        step = -solve(gradient)
        if -step.dot(gradient) <= linearizer.eps * model.values.cost / 100:
            break
        model = _model_after(linearizer, model, step) or model

    def times_hessian(direction: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, bool]:
        by_jacobian = model.jacobian.transposed_times(model.jacobian.times(direction))
        term = _second_order_term(linearizer, model, direction, 1.0)
        image = by_jacobian + term
        curvature = direction.dot(image)
        claimed = direction.dot(by_jacobian)
        if not _FLAT * claimed <= abs(curvature) < _NEARLY_FLAT * claimed:
            return image, abs(curvature) < _FLAT * claimed
        error = direction.dot(term - _second_order_term(linearizer, model, direction, 3.0))
        return image, curvature < 3 * abs(error)

    return times_hessian


def _model_after(linearizer: Linearizer, model: Model, step: np.ndarray) -> Model | None:
    values = linearizer.values_after(model, step)
    return None if values is None else linearizer.model(values, Accuracy.MEASURED)


def _pull(model: Model, slopes: np.ndarray) -> np.ndarray:
    """J' times a vector, for the J of the residuals without their weights."""
    return model.jacobian.transposed_times(
        slopes if model.weights is None else slopes / model.weights
    )


def _second_order_term(
    linearizer: Linearizer, model: Model, direction: np.ndarray, stretch: float
) -> np.ndarray:
    """S times the direction, by a central difference of J'r with r fixed. NaN if that fails."""
    lengths = np.fmin(linearizer.extents(), model.reach)
    t = stretch * linearizer.eps**0.25 / np.max(np.abs(direction) / lengths)
    slopes = model.weighted(model.residuals)
    ends = []
    for step in (t * direction, -t * direction):
        there = _model_after(linearizer, model, step)
        if there is None:
            return np.full_like(direction, np.nan)
        ends.append(_pull(there, slopes))
    return (ends[0] - ends[1]) / (2 * t)
