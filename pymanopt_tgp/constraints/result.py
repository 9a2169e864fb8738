"""What a constrained run hands to the user: its result, its printed table and its log."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pymanopt.optimizers.optimizer import OptimizerResult

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.solver.recorder import Recorder
from pymanopt_tgp.solver.result import TGPResult

_COLUMNS = {
    "round": ("Round", "5d"),
    "iteration": ("Iteration", "9d"),
    "cost": ("Cost", "+.16e"),
    "constraint_violation": ("Violation", ".3e"),
    "gradient_norm": ("Gradient norm", ".3e"),
    "penalty": ("Penalty", ".1e"),
}


@dataclass(kw_only=True, repr=False)
class ConstrainedResult(TGPResult):
    """`cost` is the user's own, and `gradient_norm` is that of the Lagrangian.

    The Lagrangian is f + sum(equality_multipliers * h) + sum(inequality_multipliers * g).

    Attributes:
        constraint_violation: The largest entry of |h| and of g, or 0, in the user's units.
        equality_multipliers: In the shape of h, or a list for a list. None without equalities.
        inequality_multipliers: Likewise for g, and not negative.
    """

    constraint_violation: float
    equality_multipliers: Any
    inequality_multipliers: Any
    _is_feasible: bool
    _cost_error: float
    # For a run that resumes. A result of release 0.3.0 lacks these.
    _penalty: float = 0.0
    _tolerances: tuple = ()

    def _summary(self) -> dict[str, str]:
        rows = list(super()._summary().items())
        rows.insert(2, ("constraint_violation", f"{self.constraint_violation:.3g}"))
        return dict(rows)


def infeasibility(result: OptimizerResult | None) -> float:
    """The violation if it exceeds the run's tolerance. Else, and without constraints, 0."""
    is_infeasible = isinstance(result, ConstrainedResult) and not result._is_feasible
    return result.constraint_violation if is_infeasible else 0.0  # type: ignore[union-attr]


def cost_error(result: OptimizerResult) -> float:
    """How much the remaining violation changes the cost, to first order."""
    return result._cost_error if isinstance(result, ConstrainedResult) else 0.0


class Estimate(Iterate):
    """A point with the user's cost, and multipliers. `gradient_norm` is that of the Lagrangian.

    Attributes:
        values: The values of the constraints. Like the `multipliers`, they are one flat array in
            the user's units.
        violation: The largest violation of a constraint.
        cost_error: sum |multipliers * values|, which bounds their first-order effect on the cost.
    """

    values: np.ndarray
    multipliers: np.ndarray
    violation: float
    cost_error: float


class RoundRecorder(Recorder):
    """Keeps a row for the start and for each round."""

    current: Estimate
    _rounds = 0
    _penalty = 0.0

    def _table_columns(self) -> dict[str, tuple[str, str]]:
        return _COLUMNS

    def _details(self) -> dict[str, Any]:
        violation = self.current.violation
        return {"round": self._rounds, "constraint_violation": violation, "penalty": self._penalty}

    def add_round(self, penalty: float) -> None:
        self._rounds += 1
        self._penalty = penalty
        self._write()
        self._call_back(constraint_violation=self.current.violation)
