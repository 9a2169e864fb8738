"""`compare`: a benchmark of several pymanopt optimizers on one problem, from the same starts.

Times and evaluation counts come from a wrapper around the problem's functions (see `meter`), and
the final cost and gradient norm are computed again. So all optimizers are measured alike.
"""

import math
import statistics
import time
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from pymanopt_tgp.constraints.optimizer import AugmentedLagrangian
from pymanopt_tgp.constraints.result import ConstrainedResult, infeasibility
from pymanopt_tgp.solver.result import TGPResult
from pymanopt_tgp.support import bridge
from pymanopt_tgp.support.status import attach_partial_result
from pymanopt_tgp.tools import plots
from pymanopt_tgp.tools.launch import (
    Plan,
    Start,
    checked_optimizer,
    prepare,
    seeded_run,
)
from pymanopt_tgp.tools.meter import Meter


@dataclass(frozen=True)
class Run:
    """One optimizer from one start, as measured by `compare` and not by the optimizer.

    With constraints, the gradient norms are the optimizer's own, of the Lagrangian after each
    round. The counts and `function_time` cover the cost alone.

    Attributes:
        result: What the optimizer returned; None if it raised.
        error: What it raised, if anything.
        time: The wall time in seconds.
        function_time: The part of that spent in the problem's functions.
        cost: The cost at the returned point.
        gradient_norm: The norm of the Riemannian gradient there.
        curve: Pairs (seconds, gradient norm), one for each point whose gradient was computed,
            up to the returned one.
    """

    result: OptimizerResult | None = field(repr=False)
    error: Exception | None
    time: float
    function_time: float
    cost_evaluations: int
    gradient_evaluations: int
    hessian_evaluations: int
    cost: float
    gradient_norm: float
    curve: list[tuple[float, float]] = field(repr=False)


_COLUMNS = (
    ("time", "Time (s)", ".4f"),
    ("cost_evaluations", "Costs", "g"),
    ("gradient_evaluations", "Gradients", "g"),
    ("hessian_evaluations", "Hessians", "g"),
    ("cost", "Final cost", ".10g"),
    ("gradient_norm", "Gradient norm", ".1e"),
)


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` measured. It prints as a table of medians over the starts.

    Attributes:
        runs: For each optimizer's name, its runs in the order of the starts.
    """

    runs: dict[str, list[Run]]

    def __repr__(self) -> str:
        rows = [["Optimizer", *(title for _, title, _ in _COLUMNS), "Violation"]]
        notes = []
        for name, runs in self.runs.items():
            if errors := [run.error for run in runs if run.error is not None]:
                notes.append(f"{name} failed on {len(errors)} of {len(runs)} starts: {errors[0]!r}")
            if infeasible := sum(infeasibility(run.result) > 0 for run in runs):
                notes.append(f"{name} ended infeasible on {infeasible} of {len(runs)} starts")
            if finished := [run for run in runs if run.error is None]:
                rows.append([name, *_medians(finished)])
        if all(row[-1] == "-" for row in rows[1:]):
            rows = [row[:-1] for row in rows]
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
        return "\n".join(lines + notes)

    def plot(self, ax: Any = None) -> Any:
        """Draw gradient norm against time, and return the axes. Needs the `plot` extra."""
        curves = {name: [run.curve for run in runs] for name, runs in self.runs.items()}
        return plots.convergence(curves, ax)


def _medians(runs: list[Run]) -> list[str]:
    """One row of the table. An infeasible run counts as having the highest cost."""
    runs = [replace(run, cost=math.inf) if infeasibility(run.result) else run for run in runs]
    cells = [
        format(statistics.median(getattr(run, key) for run in runs), style)
        for key, _, style in _COLUMNS
    ]
    results = [run.result for run in runs if isinstance(run.result, ConstrainedResult)]
    if not results:
        return [*cells, "-"]
    violation = statistics.median(result.constraint_violation for result in results)
    return [*("infeasible" if cell == "inf" else cell for cell in cells), f"{violation:.1e}"]


def compare(
    optimizers: Iterable[Optimizer] | Mapping[str, Optimizer],
    problem: Problem,
    starts: Any = 1,
    *,
    seed: int | None = None,
    verbose: bool = True,
    curves: bool = True,
) -> Comparison:
    """Run optimizers from the same starts, one after another, and print a table.

    Each keeps its own stopping options. One that raises is reported, and the others go on.

    Args:
        optimizers: Any pymanopt optimizers: a list, or a dict from names.
        problem: The problem.
        starts: The number of random starts, or a list of points.
        seed: Fixes the starts and whatever the runs draw. Without it `np.random.seed` governs.
        verbose: Whether to print the table.
        curves: Whether to record convergence curves. The time that takes is not counted.
    """
    named = _named(optimizers)
    comparison = Comparison({name: [] for name in named})
    plan = Plan(problem, starts, seed)
    any_drew = False
    try:
        for start in list(plan):
            for name, optimizer in named.items():
                with seeded_run(optimizer, start) as has_drawn:
                    run = _measure(optimizer, problem, start, curves)
                    any_drew |= has_drawn()
                comparison.runs[name].append(run)
                if run.error is not None and not verbose:
                    warnings.warn(f"{name} failed: {run.error!r}", stacklevel=2)
    except KeyboardInterrupt as interrupt:
        attach_partial_result(interrupt, comparison)
        raise
    if any_drew:
        plan.advance_generator()
    if verbose:
        print(comparison)
    return comparison


def _named(optimizers: Iterable[Optimizer] | Mapping[str, Optimizer]) -> dict[str, Optimizer]:
    if isinstance(optimizers, Mapping):
        named = {str(name): checked_optimizer(value) for name, value in optimizers.items()}
    elif isinstance(optimizers, Iterable):
        named = {}
        for position, optimizer in enumerate(optimizers, 1):
            name = str(checked_optimizer(optimizer))
            named[f"{name} ({position})" if name in named else name] = optimizer
    else:
        raise TypeError(f"optimizers must be a list or a dict of optimizers, got {optimizers!r}")
    if not named:
        raise ValueError("optimizers must hold at least one optimizer")
    return named


def _measure(optimizer: Optimizer, problem: Problem, start: Start, trace: bool) -> Run:
    optimizer, point = prepare(optimizer, problem, start)
    result, error, cost, gradient_norm = None, None, math.nan, math.nan
    has_constraints = isinstance(optimizer, AugmentedLagrangian)
    if has_constraints and trace:
        optimizer = bridge.with_options(optimizer, log_verbosity=1)
    meter, began = Meter(problem, trace and not has_constraints), time.time()
    try:
        result = optimizer.run(meter.problem, initial_point=point)
    except Exception as raised:
        error = raised
    seconds, curve = meter.elapsed(), _up_to_result(meter.curve, result)
    if result is not None:
        cost = meter.true_cost(result.point)
        gradient_norm = meter.true_gradient_norm(result.point)
    if isinstance(result, ConstrainedResult):
        gradient_norm = result.gradient_norm
        if trace:
            rounds = result.log["iterations"]
            pairs = zip(rounds["time"], rounds["gradient_norm"], strict=True)
            curve = [(moment - began, norm) for moment, norm in pairs]
    return Run(
        result,
        error,
        seconds,
        meter.function_time,
        meter.counts["cost"],
        meter.counts["gradient"],
        meter.counts["hessian"],
        cost,
        gradient_norm,
        curve,
    )


def _up_to_result(curve: list[tuple[float, float]], result: OptimizerResult | None) -> list:
    """The curve without the gradients that a TGP optimizer took near its result, to check it."""
    if isinstance(result, TGPResult):
        for end in range(len(curve), 0, -1):
            if curve[end - 1][1] == result.gradient_norm:
                return curve[:end]
    return curve
