"""Finds directions along which the cost is flat although the residuals change.

Turning a whole pose graph may turn all its residuals too, and leave their norms alone. J'J takes
that for a direction which the data determine. The true Hessian

    H = J'J + S,    S v = (dJ/dv)' r,

does not. So conjugate gradients, preconditioned by J'J, try to solve a system with H. They end in a
few steps if H is close to J'J, and else come upon the flat direction.
"""

import numpy as np

from pymanopt_tgp.least_squares.algebra.matrices import Solve
from pymanopt_tgp.least_squares.linearization.linearizer import Linearizer
from pymanopt_tgp.least_squares.linearization.model import Accuracy, Model

# A direction is flat if its true curvature is below this share of what J'J gives it, or is lost in
# the error of the differences. What is left of the gradient bends it by up to the second share, and
# these many steps remove that.
_FLAT = 1e-6
_NEARLY_FLAT = 1e-2
_POLISHING_STEPS = 8
# The solve ends when its squared residual has fallen to this share.
_TOLERANCE = 1e-6
_MOST_STEPS = 20


def flat_direction(
    linearizer: Linearizer, model: Model, solve: Solve, right: np.ndarray
) -> np.ndarray | None:
    """One that is not orthogonal to `right`, if any is found. `solve` applies (J'J)^-1."""
    if _flatter_than(_NEARLY_FLAT, linearizer, model, solve, right) is None:
        return None
    for _ in range(_POLISHING_STEPS):
        gradient = model.projected_gradient()
        step = -solve(gradient)
        if -step.dot(gradient) <= linearizer.eps * model.values.cost / 100:
            break
        model = _model_after(linearizer, model, step) or model
    return _flatter_than(_FLAT, linearizer, model, solve, right)


def _model_after(linearizer: Linearizer, model: Model, step: np.ndarray) -> Model | None:
    values = linearizer.values_after(model, step)
    return None if values is None else linearizer.model(values, Accuracy.MEASURED)


def _flatter_than(
    share: float, linearizer: Linearizer, model: Model, solve: Solve, right: np.ndarray
) -> np.ndarray | None:
    jacobian = model.jacobian
    residual = right
    direction = solve(residual)
    first = product = residual.dot(direction)
    for _ in range(_MOST_STEPS):
        if not product > _TOLERANCE * first:
            return None
        by_jacobian = jacobian.transposed_times(jacobian.times(direction))
        term = _second_order_term(linearizer, model, direction, 1.0)
        image = by_jacobian + term
        curvature = direction.dot(image)
        claimed = direction.dot(by_jacobian)
        if abs(curvature) < share * claimed:
            return direction
        if abs(curvature) < _NEARLY_FLAT * claimed:
            error = direction.dot(term - _second_order_term(linearizer, model, direction, 3.0))
            if curvature < 3 * abs(error):
                return direction
        residual = (residual - product / curvature * image) * model.is_free
        preconditioned = solve(residual)
        earlier, product = product, residual.dot(preconditioned)
        direction = preconditioned + product / earlier * direction
    return None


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
        unweighted = slopes if there.weights is None else slopes / there.weights
        ends.append(there.jacobian.transposed_times(unweighted))
    return (ends[0] - ends[1]) / (2 * t)
