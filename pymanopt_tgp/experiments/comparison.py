"""Many optimizers on one problem, measured from outside."""

import math
import statistics
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from pymanopt_tgp.experiments import plots
from pymanopt_tgp.experiments.launch import (
    Start,
    advance_generator,
    checked_optimizer,
    plan_starts,
    prepare,
    seeded_run,
)
from pymanopt_tgp.experiments.meter import Meter
from pymanopt_tgp.optimizers.result import TGPResult
from pymanopt_tgp.support.returned import to_scalar
from pymanopt_tgp.support.status import attach_partial_result


@dataclass(frozen=True)
class Run:
    """One optimizer from one start. Nothing but `result` is taken on the optimizer's word.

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
        rows = [["Optimizer", *(title for _, title, _ in _COLUMNS)]]
        notes = []
        for name, runs in self.runs.items():
            if errors := [run.error for run in runs if run.error is not None]:
                notes.append(f"{name} failed on {len(errors)} of {len(runs)} starts: {errors[0]!r}")
            if finished := [run for run in runs if run.error is None]:
                cells = (
                    format(statistics.median(getattr(run, key) for run in finished), style)
                    for key, _, style in _COLUMNS
                )
                rows.append([name, *cells])
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
        return "\n".join(lines + notes)

    def plot(self, ax: Any = None) -> Any:
        """Draw gradient norm against time, and return the axes. Needs the `plot` extra."""
        curves = {name: [run.curve for run in runs] for name, runs in self.runs.items()}
        return plots.convergence(curves, ax)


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
    planned = plan_starts(problem, starts, seed)
    any_drew = False
    try:
        for start in planned:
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
        advance_generator(planned, seed)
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
    meter = Meter(problem, trace)
    try:
        result = optimizer.run(meter.problem, initial_point=point)
    except Exception as raised:
        error = raised
    time = meter.elapsed()
    if result is not None:
        cost = to_scalar(problem.cost(result.point))[0].real
        gradient_norm = meter.true_gradient_norm(result.point)
    return Run(
        result,
        error,
        time,
        meter.function_time,
        meter.counts["cost"],
        meter.counts["gradient"],
        meter.counts["hessian"],
        cost,
        gradient_norm,
        _up_to_result(meter.curve, result),
    )


def _up_to_result(curve: list[tuple[float, float]], result: OptimizerResult | None) -> list:
    """A TGP optimizer may probe other points before it returns, which would end in a spike."""
    if isinstance(result, TGPResult):
        for end in range(len(curve), 0, -1):
            if curve[end - 1][1] == result.gradient_norm:
                return curve[:end]
    return curve
