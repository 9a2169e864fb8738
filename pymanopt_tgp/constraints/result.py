"""What a constrained run hands to the user: its result, its printed table and its log."""

import collections
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymanopt.optimizers.optimizer import OptimizerResult
from pymanopt.tools import printer

from pymanopt_tgp.optimizers.result import TGPResult
from pymanopt_tgp.support import bridge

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
        equality_multipliers: In the shape of h. None if there are no equalities.
        inequality_multipliers: In the shape of g, and not negative. None if there are none.
    """

    constraint_violation: float
    equality_multipliers: np.ndarray | None
    inequality_multipliers: np.ndarray | None
    _is_feasible: bool
    _cost_error: float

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


class RoundReport:
    """The printed table and the log, in pymanopt's layouts, with a row for each round."""

    def __init__(self, name: str, options: dict[str, Any]) -> None:
        self._verbosity = options["verbosity"]
        self._rows = collections.defaultdict[str, list](list) if options["log_verbosity"] else None
        criteria = (*bridge.STOPPING_OPTIONS, "constraint_tolerance")
        self.log = {
            "optimizer": name,
            "stopping_criteria": {key: options[key] for key in criteria},
            "optimizer_parameters": {"optimizer": str(options["inner"]), "seed": options["seed"]},
            "iterations": self._rows,
        }
        self._table = printer.VoidPrinter()
        if self._verbosity >= 1:
            print("Optimizing...")
        if self._verbosity >= 2:
            self._table = printer.ColumnPrinter(columns=list(_COLUMNS.values()))
            self._table.print_header()

    def add(self, **row: Any) -> None:
        self._table.print_row([row[key] for key in _COLUMNS])
        if self._rows is not None:
            for key, value in (row | {"time": time.time()}).items():
                self._rows[key].append(value)

    def close(self, message: str) -> None:
        if self._verbosity >= 1:
            print(message, end="\n\n")
