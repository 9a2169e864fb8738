"""The result of a run, the message that says why it ended, and the state that a callback gets."""

import pickle
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymanopt.optimizers.optimizer import OptimizerResult

from pymanopt_tgp.support.arrays import Point, is_numeric, leaves
from pymanopt_tgp.support.options import DEFAULT_TOLERANCE, Options
from pymanopt_tgp.support.status import Status

# Where pymanopt has a wording of its own, it is kept for programs that search for it.
_REASONS = {
    Status.CONVERGED: "min grad norm reached ({tolerance})",
    Status.MAX_ITERATIONS: "max iterations reached (max_iterations={max_iterations})",
    Status.MAX_TIME: "max time reached (max_time={max_time:g})",
    Status.MAX_COST_EVALUATIONS: (
        "max cost evals reached (max_cost_evaluations={max_cost_evaluations})"
    ),
    Status.MIN_STEP_SIZE: "min step_size reached (min_step_size={min_step_size:g})",
    Status.PRECISION_LIMIT: (
        "steps no longer improve the point at this floating-point precision "
        "(out of reach: {tolerance})"
    ),
    Status.LINE_SEARCH_FAILED: (
        "the line search could not lower the cost (the gradient may be wrong, the cost "
        "nonsmooth or noisy, or max_backtracks too small)"
    ),
    Status.WRONG_GRADIENT: (
        "the gradient vanished, but the cost contradicted it on the way (the gradient may be "
        "wrong, or the cost nonsmooth or noisy)"
    ),
    Status.NOT_DESCENT: "the scaling or preconditioner gave no descent direction",
    Status.NON_FINITE: (
        "the direction, or the cost or gradient at every step length, was not finite "
        "(NaN or infinity), so the last finite point is returned"
    ),
    Status.INFEASIBLE: "the violation of the constraints has a local minimum that is not feasible",
    Status.CALLBACK: "the callback asked to stop",
    Status.INTERRUPTED: "interrupted by an exception",
}
# A result prints the entries of a point with at most this many.
_MOST_PRINTED = 32
_CONJUGATE = (
    "On a complex manifold the usual cause is a conjugated gradient. It must be d/dRe + i d/dIm, "
    "and the `grad` of JAX or autograd returns the conjugate of that: apply conj to it."
)


def describe(
    status: Status,
    options: Options,
    iterations: int,
    seconds: float,
    point: Point,
    reasons: Mapping[Status, str],
) -> str:
    """Why a run ended. With the default tolerance, an optimizer's own `reasons` come first."""
    if options.min_gradient_norm is None:
        tolerance = (
            f"min_gradient_norm={DEFAULT_TOLERANCE:g} by default, "
            "and also relative to the problem's scale, or down to rounding"
        )
    else:
        tolerance = f"min_gradient_norm={options.min_gradient_norm:g}, absolute"
    reason = _REASONS[status].format(tolerance=tolerance, **vars(options))
    if options.min_gradient_norm is None:
        reason = reasons.get(status, reason)
    message = f"Terminated - {reason} after {iterations} iterations, {seconds:.2f} seconds."
    if status not in (Status.LINE_SEARCH_FAILED, Status.WRONG_GRADIENT):
        return message
    message += " pymanopt_tgp.diagnose(problem, result.point) checks the gradient."
    is_complex = any(leaf.dtype.kind == "c" for leaf in leaves(point))
    return f"{message} {_CONJUGATE}" if is_complex else message


@dataclass(kw_only=True, repr=False)
class TGPResult(OptimizerResult):
    """pymanopt's result, whose cost and gradient norm belong to the returned point.

    It prints as a short summary, without the `log`, and with the entries of a small `point` only.

    Attributes:
        status: Why the run ended.
        converged: Whether the status is `Status.CONVERGED`.
        gradient_evaluations: How often the gradient was computed.
        hessian_evaluations: How many products with the user's or autodiff's Hessian were taken.
            One by differences counts as a cost and a gradient instead.
        residuals: From `TGP_LM`, the residuals at the point, in the form in which the user's
            functions returned them. Otherwise None.
        converged_entries: From `TGP_LM`, booleans in the form of the point: whether the independent
            fit that an entry belongs to has converged. Otherwise None.
    """

    status: Status
    converged: bool
    gradient_evaluations: int
    hessian_evaluations: int = 0
    residuals: Any = None
    converged_entries: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the text of any option in the log that does not pickle, like a lambda."""
        state = dict(vars(self))
        if self.log and "optimizer_parameters" in self.log:
            options = self.log["optimizer_parameters"].items()
            stored = {name: _itself_or_text(value) for name, value in options}
            state["log"] = self.log | {"optimizer_parameters": stored}
        return state

    def _summary(self) -> dict[str, str]:
        """The rows that a result prints as."""
        counts = self.cost_evaluations, self.gradient_evaluations, self.hessian_evaluations
        return {
            "status": self.status.name,
            "cost": f"{self.cost:.12g}",
            "gradient_norm": "None" if self.gradient_norm is None else f"{self.gradient_norm:.3g}",
            "iterations": str(self.iterations),
            "evaluations": "{} costs, {} gradients, {} Hessian products".format(*counts),
            "time": f"{self.time:.3g} s",
            "point": _outline(self.point),
            "stopping_criterion": self.stopping_criterion,
        }

    def __repr__(self) -> str:
        rows = self._summary()
        width = max(map(len, rows))
        lines = (f"{name:>{width}}: {value}" for name, value in rows.items())
        return "\n".join(line.replace("\n", "\n" + " " * (width + 2)) for line in lines)


def _itself_or_text(value: Any) -> Any:
    try:
        pickle.dumps(value)
    except Exception:  # Objects refuse with errors of many kinds.
        return repr(value)
    return value


def _outline(point: Point) -> str:
    """The entries of a small point. For any other, what kind of point it is."""
    parts = list(leaves(point))
    is_whole = isinstance(point, np.ndarray) or (
        isinstance(point, list | tuple) and all(map(is_numeric, point))
    )
    if is_whole and sum(part.size for part in parts) <= _MOST_PRINTED:
        return "\n".join(np.array2string(part, max_line_width=78) for part in parts)
    if isinstance(point, np.ndarray):
        return f"{point.dtype} array of shape {point.shape}"
    return f"{len(point)} factors" if isinstance(point, list | tuple) else type(point).__name__


@dataclass(frozen=True)
class State:
    """What a callback receives. The point is a copy. Without constraints, the violation is 0."""

    iteration: int
    point: Any
    cost: float
    gradient_norm: float
    step_size: float
    constraint_violation: float = 0.0
