"""The printed table and the log, in pymanopt's layouts."""

import collections
import math
import time
from typing import Any

from pymanopt.tools import printer

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.support import bridge


class Report:
    def __init__(self, name: str, options: dict[str, Any], parameters: dict[str, Any]) -> None:
        self._verbosity = options["verbosity"]
        self._rows = collections.defaultdict[str, list](list) if options["log_verbosity"] else None
        self.has_rows = self._verbosity >= 2 or self._rows is not None
        self.log = {
            "optimizer": name,
            "stopping_criteria": {key: options[key] for key in bridge.STOPPING_OPTIONS},
            "optimizer_parameters": parameters,
            "iterations": self._rows,
        }
        self._table = printer.VoidPrinter()
        self._method = ""
        if self._verbosity >= 1:
            print("Optimizing...")
        if self._verbosity >= 2:
            limit = options["max_iterations"]
            digits = len(str(limit)) if limit < math.inf else 9
            self._table = printer.ColumnPrinter(
                columns=[("Iteration", f"{digits}d"), ("Cost", "+.16e"), ("Gradient norm", ".8e")]
            )
            self._table.print_header()

    def add(self, iteration: int, iterate: Iterate, **step: Any) -> None:
        method = step.get("method", self._method)
        if self._verbosity >= 2 and self._method and method != self._method:
            print(f"Method: {method}")
        self._method = method
        self._table.print_row([iteration, iterate.cost, iterate.gradient_norm])
        if self._rows is None:
            return
        row = {
            "time": time.time(),
            "iteration": iteration,
            "point": iterate.point,
            "cost": iterate.cost,
            "gradient_norm": iterate.gradient_norm,
            "step_size": 0.0,
            "tau": 0.0,
            "slope": 0.0,
            "reference_cost": iterate.cost,
            "jump": False,
            "method": "",
        }
        for key, value in (row | step).items():
            self._rows[key].append(value)

    def close(self, message: str) -> None:
        if self._verbosity >= 1:
            print(message, end="\n\n")
