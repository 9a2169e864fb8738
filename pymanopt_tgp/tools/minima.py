"""Which descents ended at the same minimum, as far as their final costs can tell.

Near a minimum, the cost is above it by at most the gradient norm times the distance to it. Two
descents that ended at minima count as one if their costs agree within those errors. The cost of any
other descent says nothing about its minimum, so it equals another only to rounding.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from pymanopt.optimizers.optimizer import OptimizerResult

from pymanopt_tgp.constraints.result import cost_error
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.returned import to_scalar
from pymanopt_tgp.support.status import AT_A_MINIMUM, Status

# How many machine epsilons two costs at the same point may differ by.
ROUNDING = 64
# pymanopt's optimizers give their status only in words.
_WORDINGS = {
    "min grad norm": Status.CONVERGED,
    "min step_size": Status.MIN_STEP_SIZE,
    "max iterations": Status.MAX_ITERATIONS,
    "max time": Status.MAX_TIME,
    "max cost evals": Status.MAX_COST_EVALUATIONS,
}


class End(NamedTuple):
    """The final cost of a descent.

    Attributes:
        rounding: The error of computing it.
        error: How far it may be from the cost of its minimum. None if it has reached no minimum.
    """

    cost: float
    rounding: float
    error: float | None


def grouped(ends: Iterable[End], tolerance: float | None) -> list[list[int]]:
    """The indices of the ends in each group. The groups and their members come lowest first.

    A `tolerance` replaces the errors: all costs that are so close count as one.
    """
    groups: list[list[int]] = []
    lowest: list[End] = []  # Of each group.
    latest_minimum = -1  # The index of the highest group so far that began with a minimum.
    for index, end in sorted(enumerate(ends), key=lambda pair: pair[1].cost):
        if groups and agree(lowest[-1], end, tolerance):
            groups[-1].append(index)
        elif latest_minimum >= 0 and agree(lowest[latest_minimum], end, tolerance):
            groups[latest_minimum].append(index)
        else:
            if end.error is not None:
                latest_minimum = len(groups)
            groups.append([index])
            lowest.append(end)
    return groups


def agree(first: End, second: End, tolerance: float | None) -> bool:
    """Whether two ends count as one."""
    if tolerance is None:
        tolerance = second.rounding
        if first.error is not None and second.error is not None:
            tolerance += first.error + second.error
    return abs(second.cost - first.cost) <= tolerance


def distance_to_minimum(step: Any, size: Any) -> Any:
    """An estimate of how far a descent that ended with so short a step is from its minimum.

    The step is too little if the problem is ill conditioned, and the size of the manifold would
    merge minima that differ. This is their geometric mean.
    """
    return np.sqrt(np.minimum(step, size) * size)


def cost_of(result: OptimizerResult) -> float:
    return to_scalar(result.cost)[0].real


def status_of(result: OptimizerResult) -> Status | None:
    """Why a run ended. None if an optimizer of the user's own does not say."""
    if isinstance(status := getattr(result, "status", None), Status):
        return status
    message = str(result.stopping_criterion)
    return next((status for words, status in _WORDINGS.items() if words in message), None)


def end_of(result: OptimizerResult) -> End:
    cost = cost_of(result)
    eps = arrays.epsilon(result.point)
    rounding = ROUNDING * eps * abs(cost)
    if status_of(result) not in (*AT_A_MINIMUM, None):
        return End(cost, rounding, None)
    slope = float(result.gradient_norm or 0)
    step = 1.0
    if result.iterations and result.step_size is not None:
        # The cost cannot place a minimum more exactly than this, however short the last step was.
        step = max(eps**0.5, float(result.step_size))
    error = slope * distance_to_minimum(step, 1.0)
    if _fits_single_precision(cost):  # JAX computes in it by default, whatever the point's type.
        error += min(slope, ROUNDING * np.finfo(np.float32).eps.item() * abs(cost))
    return End(cost, rounding, float(error) + cost_error(result))


def _fits_single_precision(cost: float) -> bool:
    with np.errstate(over="ignore"):
        return float(np.float32(cost)) == cost
