"""What `multistart` returns: its runs, the starts that failed, and the minima that were found."""

import collections
import sys
import traceback
from dataclasses import dataclass

import numpy as np
from pymanopt.optimizers.optimizer import OptimizerResult

from pymanopt_tgp.constraints.result import infeasibility
from pymanopt_tgp.support.status import AT_A_MINIMUM
from pymanopt_tgp.tools.minima import End, agree, cost_of, end_of, grouped, status_of

_MOST_ROWS = 10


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


def failure_of(index: int, error: Exception) -> Failure:
    """Equal texts are stored once, since thousands of screened starts may fail alike."""
    text = sys.intern(f"{type(error).__name__}: {error}")
    trace = sys.intern("".join(traceback.format_exception(error)))
    return Failure(index, text, trace, getattr(error, "partial_result", None))


@dataclass(frozen=True, repr=False)
class MultistartResult:
    """What `multistart` found.

    Attributes:
        results: The result of each run that finished, in the order of the starts. With `keep`, in
            the order of the screened costs that they began at.
        failures: The starts that failed.
        distinct_costs: Pairs (cost, number of runs that ended there), lowest first. Runs that ended
            outside their constraints are left out. With `keep`, it counts the screened starts that
            came to rest.
    """

    results: list[OptimizerResult]
    failures: list[Failure]
    distinct_costs: list[tuple[float, int]]
    _screened: int | None = None  # With `keep`, the number of starts.

    @property
    def best(self) -> OptimizerResult:
        """The feasible result with the lowest cost. If none is feasible, the least infeasible."""
        if not self.results:
            raise ValueError("No start finished, so there is no best result")
        return min(self.results, key=lambda result: (infeasibility(result), cost_of(result)))

    def __repr__(self) -> str:
        lines = [] if self._screened is None else self._screening_lines()
        lines.append(f"{len(self.results)} runs finished, {len(self.failures)} failed")
        statuses = [status_of(result) for result in self.results]
        if counts := collections.Counter(status.name for status in statuses if status):
            listed = ", ".join(f"{count} {name}" for name, count in counts.most_common())
            lines.append(f"Statuses: {listed}")
        remarks = {
            cost_of(result): f"  ({status.name})"
            for result, status in zip(self.results, statuses, strict=True)
            if status and status not in AT_A_MINIMUM
        }
        counted = "Runs" if self._screened is None else "Starts"
        lines.append(f"{counted}  Cost")
        for cost, count in self.distinct_costs[:_MOST_ROWS]:
            lines.append(f"{count:{len(counted)}d}  {cost:.9g}{remarks.get(cost, '')}")
        if len(self.distinct_costs) > _MOST_ROWS:
            lines.append(f"and {len(self.distinct_costs) - _MOST_ROWS} higher costs")
        if infeasible := sum(infeasibility(result) > 0 for result in self.results):
            lines.append(f"{infeasible:4d}  infeasible")
        return "\n".join(lines)

    def _screening_lines(self) -> list[str]:
        at_rest = sum(count for _, count in self.distinct_costs)
        lines = [f"{self._screened} starts screened, {at_rest} came to rest"]
        if self.results:
            best = cost_of(self.best)
            hits = dict(self.distinct_costs).get(best, 0)
            lines.append(f"The best cost is {best:.9g}, and screening found it {hits} times")
        return lines


def costs_of_runs(
    results: list[OptimizerResult], tolerance: float | None
) -> list[tuple[float, int]]:
    """`distinct_costs` without `keep`."""
    ends = [end_of(result) for result in results if not infeasibility(result)]
    return [(ends[group[0]].cost, len(group)) for group in grouped(ends, tolerance)]


def costs_of_screened(
    at_rest: list[End], results: list[OptimizerResult], tolerance: float | None
) -> list[tuple[float, int]]:
    """`distinct_costs` with `keep`. A group in which runs ended shows the lowest of their costs."""
    groups = grouped(at_rest, tolerance)
    if not groups:
        return []
    distinct = [(at_rest[group[0]].cost, len(group)) for group in groups]
    screened = np.array([cost for cost, _ in distinct])
    for end in map(end_of, sorted(results, key=cost_of, reverse=True)):
        nearest = int(np.abs(screened - end.cost).argmin())
        if agree(end._replace(error=0.0), at_rest[groups[nearest][0]], tolerance):
            distinct[nearest] = end.cost, len(groups[nearest])
    return distinct
