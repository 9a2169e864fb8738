"""Splits the starts into batches, screens one batch, and collects what all have found.

A batch depends on the seed and its position alone, so that it does not matter which worker gets it.
Its random starts are drawn where it is screened, and only the points of its lowest groups are kept.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from pymanopt import Problem
from pymanopt.optimizers import NelderMead, ParticleSwarm
from pymanopt.optimizers.optimizer import Optimizer

from pymanopt_tgp.constraints.optimizer import AugmentedLagrangian
from pymanopt_tgp.evaluation.backends import backend_of
from pymanopt_tgp.evaluation.backends.vmap import has_vmap
from pymanopt_tgp.evaluation.start import feasible_start
from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.optimizers.base import SeededOptimizer, first_point
from pymanopt_tgp.support import arrays, seeding
from pymanopt_tgp.support.arrays import CACHED_ENTRIES, Point
from pymanopt_tgp.tools.launch import Plan
from pymanopt_tgp.tools.minima import ROUNDING, End, grouped
from pymanopt_tgp.tools.outcomes import Failure, failure_of
from pymanopt_tgp.tools.screening.costs import Costs
from pymanopt_tgp.tools.screening.descent import MOST_ROUNDS, Descent, Descents
from pymanopt_tgp.tools.screening.rows import Rows
from pymanopt_tgp.tools.serialized import SerializedProblem

# So many random starts share a seed. A batch holds whole blocks, so its size changes no start.
_BLOCK = 32
# The most starts in a batch. In a loop over the user's function, more would gain a few percent, and
# workers gain more from having at least `_FEWEST_BATCHES` to share.
_MOST_VECTORIZED = 1024
_MOST_IN_A_LOOP = 256
_FEWEST_BATCHES = 4
_NOT_FINITE = ValueError("The cost or the gradient is not finite at the initial point")


class Candidate(NamedTuple):
    """The lowest point of a group, and the position of its start."""

    end: End
    position: int
    point: Point


@dataclass
class Screened:
    """What some starts have led to.

    Attributes:
        keep: How many candidates are kept.
        tolerance: The user's `cost_tolerance`.
        count: The number of starts.
        seconds: The time that their descents took.
        at_rest: Arrays with a row for each start that came to rest, holding its `End`.
        candidates: Those of the lowest groups, lowest first. Starts that are not at rest take
            part, since they may be on their way to a minimum that no other has reached.
        failures: The starts that failed.
    """

    keep: int
    tolerance: float | None
    count: int = 0
    seconds: float = 0.0
    at_rest: list[np.ndarray] = field(default_factory=list)
    candidates: list[Candidate] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)

    def add(self, other: "Screened") -> None:
        self.count += other.count
        self.seconds += other.seconds
        self.at_rest += other.at_rest
        self.failures += other.failures
        both = self.candidates + other.candidates
        self.candidates = [both[index] for index in self.lowest([each.end for each in both])]

    def lowest(self, ends: list[End]) -> list[int]:
        """The index of the lowest end in each of the `keep` lowest groups."""
        return [group[0] for group in grouped(ends, self.tolerance)[: self.keep]]

    def ends(self) -> list[End]:
        return [End(*row) for rows in self.at_rest for row in rows.tolist()]


@dataclass(frozen=True)
class Batch:
    """Some consecutive starts, and how to screen them.

    Attributes:
        positions: Theirs among all starts.
        given: The user's points, or None for random ones.
        seed: That of the whole `multistart`.
        keep, tolerance: As in `Screened`.
        vectorized: The user's promise.
        deadline: No start but the very first begins after this value of `time.time`.
        seconds_per_start: As measured so far, or None.
    """

    positions: range
    given: list | None
    seed: int
    keep: int
    tolerance: float | None
    vectorized: bool
    deadline: float
    seconds_per_start: float | None


def check_screening(optimizer: Optimizer, problem: Problem) -> None:
    """Raise an error that says why, if the starts of this problem cannot be screened."""
    if isinstance(optimizer, AugmentedLagrangian):
        raise ValueError(
            "keep screens the starts by the cost alone, and would ignore the constraints. Drop keep"
        )
    if isinstance(optimizer, NelderMead | ParticleSwarm):
        raise ValueError(f"keep gives single starts, but {optimizer} needs a population. Drop keep")
    for factor in geometry_of(problem.manifold).factors:
        if not factor.has_nearest_point:
            raise ValueError(
                "keep screens the starts by steps to the nearest point of the manifold, but no "
                f"nearest-point projection is known for {factor.manifold}. Drop keep, or call "
                "pymanopt_tgp.register_projection(YourManifold, nearest_point)"
            )
    backend_of(problem)  # It raises an error if there is no gradient.


def batches(
    problem: Problem, plan: Plan, vectorized: bool, deadline: float, so_far: Screened
) -> Iterator[Batch]:
    """The batches, until the deadline. Each is made when it is asked for."""
    entries = arrays.size(plan.given[0] if plan.given else _template(problem, plan.seed))
    most = _MOST_VECTORIZED
    if not (vectorized or has_vmap(problem)):
        most = min(_MOST_IN_A_LOOP, math.ceil(plan.count / _FEWEST_BATCHES))
    block = _block(entries)
    size = block * math.ceil(min(most, CACHED_ENTRIES / entries) / block)
    for first in range(0, plan.count, size):
        if first and time.time() > deadline:
            return
        positions = range(first, min(first + size, plan.count))
        given = plan.given and plan.given[first : positions.stop]
        rate = so_far.seconds / so_far.count if so_far.seconds else None
        settings = so_far.keep, so_far.tolerance, vectorized, deadline
        yield Batch(positions, given, plan.seed, *settings, rate)


def screen(serialized: SerializedProblem, batch: Batch) -> tuple[Screened, bool]:
    """What a batch leads to, and whether the user's functions drew random numbers."""
    found = Screened(batch.keep, batch.tolerance)
    first = batch.positions.start
    if first and time.time() > batch.deadline:
        return found, False
    seed = seeding.derived_seed(batch.seed, "batch", first)
    with (
        serialized.opened() as (optimizer, problem),
        seeding.seeded(seed),
        np.errstate(all="ignore"),
    ):
        untouched = seeding.fingerprint()
        starts = (
            _given_starts(problem, batch, found) if batch.given else _drawn_starts(problem, batch)
        )
        if starts:
            rows, X, positions = starts
            jit = optimizer.jit_setting if isinstance(optimizer, SeededOptimizer) else None
            _descend(batch, rows, Costs(problem, rows, batch.vectorized, jit), X, positions, found)
        return found, seeding.fingerprint() != untouched


def _block(entries: int) -> int:
    return min(_BLOCK, math.ceil(CACHED_ENTRIES / entries))


def _template(problem: Problem, seed: int) -> Point:
    """A point with the shapes and types of the random starts."""
    return geometry_of(problem.manifold).read(
        seeding.random_point(problem.manifold, seed), "A random point"
    )


def _drawn_starts(problem: Problem, batch: Batch) -> tuple[Rows, np.ndarray, list[int]]:
    template = _template(problem, batch.seed)
    rows = Rows(problem.manifold, template)
    block = _block(arrays.size(template))
    seeds = [
        seeding.derived_seed(batch.seed, "points", first) for first in batch.positions[::block]
    ]
    return rows, rows.random(seeds, block)[: len(batch.positions)], list(batch.positions)


def _given_starts(
    problem: Problem, batch: Batch, found: Screened
) -> tuple[Rows, np.ndarray, list[int]] | None:
    """The valid starts with their positions, if there are any. The others are added to `found`."""
    geometry = geometry_of(problem.manifold)
    points = {}
    for position, given in zip(batch.positions, batch.given or (), strict=True):
        try:
            points[position] = feasible_start(geometry, first_point(problem, given, None))
        except Exception as error:
            found.failures.append(failure_of(position, error))
            found.count += 1
    if not points:
        return None
    rows = Rows(problem.manifold, next(iter(points.values())))
    return rows, rows.of_points(list(points.values())), list(points)


def _descend(
    batch: Batch, rows: Rows, costs: Costs, X: np.ndarray, positions: list[int], found: Screened
) -> None:
    """Let all starts descend together. Near the deadline, only as many as have the time."""
    rate = batch.seconds_per_start
    if rate is None and batch.deadline < math.inf:
        rate = MOST_ROUNDS * costs.seconds_for_one(X)
    done = 0
    while done < len(X):
        began = time.time()
        count = len(X) - done
        if rate and began + count * rate > batch.deadline:
            count = math.ceil((batch.deadline - began) / rate)
            if done:  # The rate of a few starts may be far from that of many.
                count = min(count, 4 * done)
        if count <= 0 and (done or batch.positions.start):
            return
        part = slice(done, done + max(count, 1))
        descents = Descent(rows, costs, X[part].copy()).run()
        screened = _summary(batch, rows, costs.eps, descents, positions[part])
        screened.seconds = time.time() - began
        found.add(screened)
        rate = screened.seconds / screened.count
        done = part.stop


def _summary(
    batch: Batch, rows: Rows, eps: float, descents: Descents, positions: list[int]
) -> Screened:
    found = Screened(batch.keep, batch.tolerance, len(positions))
    points, costs, is_at_rest, errors, exceptions = descents
    table = np.column_stack([costs, ROUNDING * eps * np.abs(costs), errors])
    found.at_rest = [table[is_at_rest]]
    finite = np.flatnonzero(costs < math.inf)
    ends = [End(*row) for row in table[finite].tolist()]
    for index in found.lowest(ends):
        row = finite[index]
        found.candidates.append(
            Candidate(ends[index], positions[row], rows.points(points[[row]])[0])
        )
    for row in np.flatnonzero(costs == math.inf).tolist():
        found.failures.append(failure_of(positions[row], exceptions.get(row, _NOT_FINITE)))
    return found
