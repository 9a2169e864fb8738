"""The record of one run: its current iterate, printed table, log, callback and result."""

import collections
import math
import time
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, Protocol, TypeVar

import numpy as np
from pymanopt.tools import printer

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.solver.result import State, TGPResult, describe
from pymanopt_tgp.step.curve import Step
from pymanopt_tgp.support import arrays, bridge
from pymanopt_tgp.support.arrays import Point
from pymanopt_tgp.support.options import DEFAULT_TOLERANCE, Options
from pymanopt_tgp.support.status import Status

_Result = TypeVar("_Result", bound=TGPResult)


class Counts(Protocol):
    """How often a run has called the user's functions."""

    cost_evaluations: int
    gradient_evaluations: int
    hessian_evaluations: int


class Recorder:
    """Keeps a row for the start and for each iteration. The table and the log are as in pymanopt.

    Args:
        start: The first iterate.
        options: The options.
        start_time: The value of `time.perf_counter` when the run began.
        to_users: Converts a point of the run to the one that the user sees, if they differ.

    Attributes:
        current: The latest iterate.
        iterations: The steps and jumps that led to it.
        step_size: The length of the last of them.
        is_called_off: Whether the callback has asked to stop.
    """

    def __init__(
        self,
        start: Iterate,
        options: Options,
        start_time: float,
        to_users: Callable[[Point], Point] | None = None,
    ) -> None:
        self.current = start
        self.iterations = 0
        self.step_size = math.inf
        self.is_called_off = False
        self._options = options
        self._start_time = start_time
        self.to_users = to_users or (lambda point: point)
        self._is_watched = options.verbosity >= 2 or options.log_verbosity or options.callback
        self._rows = collections.defaultdict[str, list](list) if options.log_verbosity else None
        self._table = printer.VoidPrinter()
        self._method = ""
        self._columns = self._table_columns()
        if options.verbosity >= 1:
            print("Optimizing...")
        if options.verbosity >= 2:
            self._table = printer.ColumnPrinter(columns=list(self._columns.values()))
            self._table.print_header()
        self._write()

    def _table_columns(self) -> dict[str, tuple[str, str]]:
        """For each printed entry of a row, its heading and its format."""
        limit = self._options.max_iterations
        return {
            "iteration": ("Iteration", f"{len(str(limit)) if limit < math.inf else 9}d"),
            "cost": ("Cost", "+.16e"),
            "gradient_norm": ("Gradient norm", ".8e"),
        }

    def _details(self) -> dict[str, Any]:
        """The further entries of a row, where nothing else is known of them."""
        of_step = {"step_size": 0.0, "tau": 0.0, "slope": 0.0, "jump": False, "method": ""}
        return of_step | {"reference_cost": self.current.cost}

    def add_step(self, step: Step) -> None:
        if self._is_watched:
            of_curve = {"slope": step.curve.slope, "method": step.curve.method}
            reference = step.end.cost + step.slack
            self.add(
                step.end, step.users_length, tau=step.tau, reference_cost=reference, **of_curve
            )
        else:
            self.current = step.end
            self.step_size = step.users_length
            self.iterations += 1

    def add(self, iterate: Iterate, step_size: float, **details: Any) -> None:
        """Count an iteration that led to `iterate`. The details are entries of its row."""
        self.current = iterate
        self.step_size = step_size
        self.iterations += 1
        self._write(step_size=step_size, **details)
        self._call_back()

    def _write(self, **details: Any) -> None:
        current = self.current
        row = {"time": time.time(), "iteration": self.iterations, "point": None}
        row |= {"cost": current.cost, "gradient_norm": current.users_gradient_norm}
        row |= self._details() | details
        method = details.get("method") or self._method
        if self._options.verbosity >= 2 and self._method not in ("", method):
            print(f"Method: {method}")
        self._method = method
        self._table.print_row([row[key] for key in self._columns])
        if self._rows is not None:
            for key, value in (row | {"point": self.to_users(current.point)}).items():
                self._rows[key].append(value)

    def _call_back(self, **fields: float) -> None:
        """The callback ends a run by returning True or raising StopIteration."""
        if (callback := self._options.callback) is None:
            return
        current = self.current
        point = self.to_users(arrays.copied(current.point))
        norm = current.users_gradient_norm
        try:
            answer = callback(
                State(self.iterations, point, current.cost, norm, self.step_size, **fields)
            )
        except StopIteration:
            answer = True
        self.is_called_off = isinstance(answer, bool | np.bool_) and bool(answer)

    def result(
        self,
        kind: type[_Result],
        status: Status,
        counts: Counts,
        header: dict[str, Any],
        remark: str,
        reasons: Mapping[Status, str] = MappingProxyType({}),
        **fields: Any,
    ) -> _Result:
        """Print why the run ended, and return its result.

        Args:
            kind: The class of the result, which may have further `fields`.
            status: Why the run ended.
            counts: The run's evaluations.
            header: The log's entries `optimizer` and `optimizer_parameters`.
            remark: Follows the message.
            reasons: The optimizer's own wordings of some statuses.
            **fields: See `kind`.
        """
        options = self._options
        current = self.current
        seconds = time.perf_counter() - self._start_time
        message = describe(status, options, self.iterations, seconds, current.point, reasons)
        message += remark
        if options.verbosity >= 1:
            print(message)
            print(f"Status: {status.value}. Cost: {current.cost:.12g}", end="\n\n")
        criteria = {name: getattr(options, name) for name in bridge.STOPPING_OPTIONS}
        if options.min_gradient_norm is None:
            criteria["min_gradient_norm"] = DEFAULT_TOLERANCE
        return kind(
            point=self.to_users(current.point),
            cost=current.cost,
            iterations=self.iterations,
            stopping_criterion=message,
            time=seconds,
            cost_evaluations=counts.cost_evaluations,
            step_size=self.step_size if self.iterations else 0.0,
            gradient_norm=current.users_gradient_norm,
            log=header | {"stopping_criteria": criteria, "iterations": self._rows},
            status=status,
            converged=status is Status.CONVERGED,
            gradient_evaluations=counts.gradient_evaluations,
            hessian_evaluations=counts.hessian_evaluations,
            **fields,
        )
