"""`multistart`: local optimization from many starts, to find the lowest of several local minima.

The runs are independent, and joblib may run them in parallel. Their final costs are grouped, which
shows how many distinct minima were found and how often.
"""

import collections
import math
import traceback
import warnings
from dataclasses import dataclass
from typing import Any

import joblib
from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult
from tqdm import tqdm

from pymanopt_tgp.constraints.result import infeasibility
from pymanopt_tgp.support import checks
from pymanopt_tgp.support.status import AT_A_MINIMUM, attach_partial_result
from pymanopt_tgp.tools.launch import (
    Start,
    advance_generator,
    checked_optimizer,
    plan_starts,
    prepare,
    seeded_run,
)
from pymanopt_tgp.tools.minima import cost_of, end_of, grouped, status_of
from pymanopt_tgp.tools.serialized import MAPPED_BYTES, SerializedProblem


@dataclass(frozen=True)
class Failure:
    """A start that raised an exception or ended at a cost that is not finite.

    Attributes:
        index: Its position among the starts.
        error: The exception's type and message. Text, since not every exception can be pickled.
        traceback: The traceback, as text.
        partial_result: The last iterate, if the exception carried one.
    """

    index: int
    error: str
    traceback: str
    partial_result: OptimizerResult | None


@dataclass(frozen=True, repr=False)
class MultistartResult:
    """What `multistart` found.

    Attributes:
        results: The result of each start that finished, in the order of the starts.
        failures: The starts that failed.
        distinct_costs: Pairs (cost, number of runs that ended there), lowest first. Runs that ended
            outside their constraints are left out.
    """

    results: list[OptimizerResult]
    failures: list[Failure]
    distinct_costs: list[tuple[float, int]]

    @property
    def best(self) -> OptimizerResult:
        """The feasible result with the lowest cost. If none is feasible, the least infeasible."""
        if not self.results:
            raise ValueError("No start finished, so there is no best result")
        return min(self.results, key=lambda result: (infeasibility(result), cost_of(result)))

    def __repr__(self) -> str:
        lines = [f"{len(self.results)} runs finished, {len(self.failures)} failed"]
        statuses = [status_of(result) for result in self.results]
        if counts := collections.Counter(status.name for status in statuses if status):
            listed = ", ".join(f"{count} {name}" for name, count in counts.most_common())
            lines.append(f"Statuses: {listed}")
        remarks = {
            cost_of(result): f"  ({status.name})"
            for result, status in zip(self.results, statuses, strict=True)
            if status and status not in AT_A_MINIMUM
        }
        lines.append("Runs  Cost")
        for cost, count in self.distinct_costs[:10]:
            lines.append(f"{count:4d}  {cost:.9g}{remarks.get(cost, '')}")
        if len(self.distinct_costs) > 10:
            lines.append(f"and {len(self.distinct_costs) - 10} higher costs")
        if infeasible := sum(infeasibility(result) > 0 for result in self.results):
            lines.append(f"{infeasible:4d}  infeasible")
        return "\n".join(lines)


def multistart(
    optimizer: Optimizer,
    problem: Problem,
    starts: Any = 16,
    *,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
    cost_tolerance: float | None = None,
) -> MultistartResult:
    """Run an optimizer from many starts.

    A start that fails is reported by a warning and in `failures`; RuntimeError is raised only if
    all do. Ctrl-C propagates, carrying the finished runs as its attribute `partial_result`.

    Args:
        optimizer: Any pymanopt optimizer. It is not changed, and prints nothing.
        problem: The problem.
        starts: The number of random starts, or a list of points.
        seed: Fixes the starts and whatever the runs draw. Without it `np.random.seed` governs.
        n_jobs: The number of workers, as in joblib: -1 is all cores, and None is one unless
            `joblib.parallel_config` says otherwise.
        progress: Whether to show a progress bar.
        cost_tolerance: Costs closer than this count as one in `distinct_costs`. By default, runs
            that ended at minima count as one if their costs agree as closely as their last
            gradients and steps allow. A run that was cut short or failed to converge stands alone.
    """
    checked_optimizer(optimizer)
    if cost_tolerance is not None:
        checks.number("cost_tolerance", cost_tolerance, "[0, inf)")
    planned = plan_starts(problem, starts, seed)
    serialized = SerializedProblem(optimizer, problem)
    tasks = (joblib.delayed(_attempt)(i, serialized, start) for i, start in enumerate(planned))
    parallel = joblib.Parallel(n_jobs, return_as=_return_mode(), max_nbytes=MAPPED_BYTES)
    outcomes: dict[int, OptimizerResult | Failure] = {}
    any_drew = False
    try:
        with tqdm(total=len(planned), disable=not progress, unit="start") as bar:
            for index, outcome, drew in parallel(tasks):
                outcomes[index] = outcome
                if drew:
                    any_drew = True
                bar.update()
    except BaseException as error:
        attach_partial_result(error, _gather(outcomes, cost_tolerance))
        raise
    if any_drew:
        advance_generator(planned, seed)
    found = _gather(outcomes, cost_tolerance)
    if found.failures:
        first = found.failures[0]
        summary = f"{len(found.failures)} of {len(planned)} starts failed; start {first.index}"
        if not found.results:
            failed = RuntimeError(f"{summary} with {first.error}\n\n{first.traceback}")
            attach_partial_result(failed, found)
            raise failed
        warnings.warn(f"{summary} with {first.error}", stacklevel=2)
    return found


def _return_mode() -> str:
    backend, _ = joblib.parallel.get_active_backend()
    return "generator_unordered" if backend.supports_return_generator else "list"


def _attempt(index: int, serialized: SerializedProblem, start: Start) -> tuple[int, Any, bool]:
    """Run one start. Gives its index, its result or failure, and whether it drew random numbers."""
    with serialized.opened() as (optimizer, problem), seeded_run(optimizer, start) as has_drawn:
        try:
            optimizer, point = prepare(optimizer, problem, start)
            outcome = optimizer.run(problem, initial_point=point)
            if not math.isfinite(cost_of(outcome)):
                raise ValueError("The run ended at a cost that is not finite")
        except Exception as error:
            text = f"{type(error).__name__}: {error}"
            partial = getattr(error, "partial_result", None)
            outcome = Failure(index, text, traceback.format_exc(), partial)
        return index, outcome, has_drawn()


def _gather(outcomes: dict[int, Any], tolerance: float | None) -> MultistartResult:
    ordered = [outcomes[index] for index in sorted(outcomes)]
    results = [outcome for outcome in ordered if not isinstance(outcome, Failure)]
    failures = [outcome for outcome in ordered if isinstance(outcome, Failure)]
    ends = [end_of(result) for result in results if not infeasibility(result)]
    distinct = [(ends[group[0]].cost, len(group)) for group in grouped(ends, tolerance)]
    return MultistartResult(results, failures, distinct)
