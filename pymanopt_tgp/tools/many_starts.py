"""`multistart`: local optimization from many starts, to find the lowest of several local minima.

The runs are independent, and joblib may run them in parallel. Their final costs are grouped, which
shows how many distinct minima were found and how often. With `keep`, the starts are first screened,
which is much faster than a run from each, and the optimizer runs only from the best.
"""

import contextlib
import math
import time
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import joblib
from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult
from tqdm import tqdm

from pymanopt_tgp.support import checks, seeding
from pymanopt_tgp.support.status import attach_partial_result
from pymanopt_tgp.tools.launch import Plan, Start, checked_optimizer, prepare, seeded_run
from pymanopt_tgp.tools.minima import cost_of
from pymanopt_tgp.tools.outcomes import (
    Failure,
    MultistartResult,
    costs_of_runs,
    costs_of_screened,
    failure_of,
)
from pymanopt_tgp.tools.screening.batches import Screened, batches, check_screening, screen
from pymanopt_tgp.tools.serialized import MAPPED_BYTES, SerializedProblem


def multistart(
    optimizer: Optimizer,
    problem: Problem,
    starts: Any = 16,
    *,
    keep: int | None = None,
    vectorized: bool = False,
    max_time: float | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
    cost_tolerance: float | None = None,
) -> MultistartResult:
    """Run an optimizer from many starts.

    A start that fails is reported by a warning and in `failures`; RuntimeError is raised only if
    all do. Ctrl-C propagates, carrying the finished runs as its attribute `partial_result`. If it
    comes during screening, the optimizer first runs from the lowest point so far.

    Args:
        optimizer: Any pymanopt optimizer. It is not changed, and prints nothing.
        problem: The problem.
        starts: The number of random starts, or a list of points.
        keep: With a count, all starts first descend together, which is called screening. Their
            costs are grouped, and the optimizer runs from the lowest point of each of the `keep`
            lowest groups. It needs a manifold with a nearest point, and no constraints. None is one
            run for each start.
        vectorized: True promises that the cost and the gradient also take points with one more
            leading axis, and then return one value for each. It matters only with `keep`.
        max_time: No start but the first begins after this many seconds, so `starts` is an upper
            limit. Starts that have begun go on, and the `keep` runs follow.
        seed: Fixes the starts and whatever the runs draw. Without it `np.random.seed` governs.
        n_jobs: The number of workers, as in joblib: -1 is all cores, and None is one unless
            `joblib.parallel_config` says otherwise.
        progress: Whether to show a progress bar.
        cost_tolerance: Costs closer than this count as one in `distinct_costs`. By default, runs
            that ended at minima count as one if their costs agree as closely as their last
            gradients and steps allow. A run that was cut short or failed to converge stands alone.
    """
    checked_optimizer(optimizer)
    checks.problem(problem)
    checks.flag("vectorized", vectorized)
    if cost_tolerance is not None:
        checks.number("cost_tolerance", cost_tolerance, "[0, inf)")
    # Unlike `perf_counter`, this clock is shared with the workers.
    deadline = math.inf
    if max_time is not None:
        deadline = time.time() + checks.number("max_time", max_time, "[0, inf]")
    if keep is not None:
        keep = checks.count("keep", keep, 1)
        check_screening(optimizer, problem)
    plan = Plan(problem, starts, seed)
    search = _Search(SerializedProblem(optimizer, problem), n_jobs, cost_tolerance)
    try:
        with tqdm(total=plan.count, disable=not progress, unit="start") as bar:
            if keep is None:
                search.run_all(plan, deadline, bar)
            else:
                search.screen_and_run(
                    problem, plan, Screened(keep, cost_tolerance), vectorized, deadline, bar
                )
    except BaseException as error:
        attach_partial_result(error, search.found())
        raise
    if search.has_drawn:
        plan.advance_generator()
    found = search.found()
    if found.failures:
        first = found.failures[0]
        summary = f"{len(found.failures)} of {search.count} starts failed; start {first.index}"
        if not found.results:
            failed = RuntimeError(f"{summary} with {first.error}\n\n{first.traceback}")
            attach_partial_result(failed, found)
            raise failed
        warnings.warn(f"{summary} with {first.error}", stacklevel=2)
    return found


class _Search:
    """Hands batches and runs to joblib, and keeps what has come back.

    Attributes:
        has_drawn: Whether a run or a batch has drawn random numbers.
    """

    def __init__(
        self, serialized: SerializedProblem, n_jobs: int | None, tolerance: float | None
    ) -> None:
        self._serialized = serialized
        self._n_jobs = n_jobs
        self._tolerance = tolerance
        self._screened: Screened | None = None
        self._outcomes: dict[int, OptimizerResult | Failure] = {}
        self.has_drawn = False

    @property
    def count(self) -> int:
        """The number of starts that have ended."""
        return self._screened.count if self._screened else len(self._outcomes)

    def run_all(self, plan: Plan, deadline: float, bar: tqdm) -> None:
        # With a deadline, there may be far more starts than will ever begin.
        starts = list(plan) if deadline == math.inf else _until(deadline, plan)
        for _ in self._run(starts, deadline, self._n_jobs):
            bar.update()

    def screen_and_run(
        self,
        problem: Problem,
        plan: Plan,
        screened: Screened,
        vectorized: bool,
        deadline: float,
        bar: tqdm,
    ) -> None:
        self._screened = screened
        planned = batches(problem, plan, vectorized, deadline, screened)
        tasks = (joblib.delayed(screen)(self._serialized, batch) for batch in planned)
        try:
            # In order, so that the same candidates win for any number of workers.
            for found, has_drawn in _parallel(self._n_jobs, "generator")(tasks):
                screened.add(found)
                self.has_drawn |= has_drawn
                bar.update(found.count)
        except KeyboardInterrupt:
            with contextlib.suppress(KeyboardInterrupt):
                list(self._run(_candidates(plan, screened)[:1], math.inf, n_jobs=1))
            raise
        list(self._run(_candidates(plan, screened), math.inf, self._n_jobs))

    def _run(self, starts: Iterable[Start], deadline: float, n_jobs: int | None) -> Iterator[None]:
        """Run the optimizer from these starts. Yields after each run."""
        tasks = (
            joblib.delayed(_attempt)(order, self._serialized, start, deadline)
            for order, start in enumerate(starts)
        )
        for order, outcome, has_drawn in _parallel(n_jobs, "generator_unordered")(tasks):
            if outcome is not None:
                self._outcomes[order] = outcome
                self.has_drawn |= has_drawn
                yield

    def found(self) -> MultistartResult:
        ordered = [self._outcomes[order] for order in sorted(self._outcomes)]
        results = [outcome for outcome in ordered if not isinstance(outcome, Failure)]
        failures = [outcome for outcome in ordered if isinstance(outcome, Failure)]
        screened = self._screened
        if screened is None:
            return MultistartResult(results, failures, costs_of_runs(results, self._tolerance))
        failures += sorted(screened.failures, key=lambda failure: failure.index)
        distinct = costs_of_screened(screened.ends(), results, self._tolerance)
        return MultistartResult(results, failures, distinct, screened.count)


def _until(deadline: float, plan: Plan) -> Iterator[Start]:
    for start in plan:
        yield start
        if time.time() > deadline:
            return


def _candidates(plan: Plan, screened: Screened) -> list[Start]:
    return [
        Start(position, point, seeding.derived_seed(plan.seed, "run", position), is_random=False)
        for _, position, point in screened.candidates
    ]


def _parallel(n_jobs: int | None, return_as: str) -> joblib.Parallel:
    backend, _ = joblib.parallel.get_active_backend()
    mode = return_as if backend.supports_return_generator else "list"
    return joblib.Parallel(n_jobs, return_as=mode, max_nbytes=MAPPED_BYTES)


def _attempt(
    order: int, serialized: SerializedProblem, start: Start, deadline: float
) -> tuple[int, OptimizerResult | Failure | None, bool]:
    """Run one start, unless it has waited in joblib's queue beyond the deadline.

    Returns:
        `order`, the result or the failure, and whether the run drew random numbers.
    """
    if order and time.time() > deadline:
        return order, None, False
    with serialized.opened() as (optimizer, problem), seeded_run(optimizer, start) as has_drawn:
        try:
            optimizer, point = prepare(optimizer, problem, start)
            outcome = optimizer.run(problem, initial_point=point)
            if not math.isfinite(cost_of(outcome)):
                raise ValueError("The run ended at a cost that is not finite")
        except Exception as error:
            outcome = failure_of(start.position, error)
        return order, outcome, has_drawn()
