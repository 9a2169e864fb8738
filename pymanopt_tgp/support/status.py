"""Why a run ended, or interrupts its steps."""

import contextlib
import enum


class Status(enum.Enum):
    """Why a run ended. Only `CONVERGED` vouches for the point."""

    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    MAX_TIME = "max_time"
    MAX_COST_EVALUATIONS = "max_cost_evaluations"
    MIN_STEP_SIZE = "min_step_size"
    PRECISION_LIMIT = "precision_limit"
    LINE_SEARCH_FAILED = "line_search_failed"
    WRONG_GRADIENT = "wrong_gradient"
    NOT_DESCENT = "not_descent"
    NON_FINITE = "non_finite"
    INFEASIBLE = "infeasible"
    CALLBACK = "callback"
    INTERRUPTED = "interrupted"


class Signal(enum.Enum):
    """A reason to interrupt the steps that is no status, and never reaches the user."""

    CHECKPOINT = enum.auto()  # The escapes may act, and then the steps go on.
    NEW_UNITS = enum.auto()  # The units have changed, so the solve starts again from the iterate.
    STOP_CONDITION = enum.auto()  # The condition that the caller of `Driver.solve` gave is met.


Reason = Status | Signal

# The statuses of a run that has found a minimum, as far as its tolerance or rounding allow.
AT_A_MINIMUM = (Status.CONVERGED, Status.PRECISION_LIMIT, Status.MIN_STEP_SIZE)
AT_A_LIMIT = (Status.MAX_ITERATIONS, Status.MAX_TIME, Status.MAX_COST_EVALUATIONS)
# Those of a run in which no step improves the point.
STUCK = (Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED, Status.NON_FINITE)


class Halt(Exception):
    """Ends a run from wherever a limit is reached. It never reaches the user."""

    def __init__(self, status: Status) -> None:
        self.status = status


class NoStep(Exception):
    """No step was found along a direction. It never reaches the user."""

    def __init__(self, status: Status) -> None:
        self.status = status


def attach_partial_result(error: BaseException, result: object) -> None:
    """Let an exception carry the work that was done before it."""
    with contextlib.suppress(AttributeError):  # A frozen exception takes none.
        error.partial_result = result  # type: ignore[attr-defined]
