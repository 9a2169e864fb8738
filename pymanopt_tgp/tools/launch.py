"""What `multistart` and `compare` share: start points, seeds, and a silent copy of the optimizer.

One seed gives each start two seeds of its own, one for its point and one for whatever its run
draws. So the results do not depend on the order of the runs or on the number of workers.
"""

import contextlib
import numbers
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymanopt import Problem
from pymanopt.optimizers import NelderMead, ParticleSwarm
from pymanopt.optimizers.optimizer import Optimizer

from pymanopt_tgp.evaluation.start import feasible_start
from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.optimizers.base import SeededOptimizer
from pymanopt_tgp.support import bridge, checks, seeding
from pymanopt_tgp.support.arrays import Point, copied


@dataclass(frozen=True)
class Start:
    """A point, and the seed for whatever else the run draws."""

    point: Point
    seed: int
    is_random: bool


def plan_starts(problem: Problem, starts: Any, seed: int | None) -> list[Start]:
    """Draw everything in advance, so that results do not depend on who runs which start."""
    checks.problem(problem)
    is_random = isinstance(starts, numbers.Real)
    if not (is_random or np.iterable(starts)) or isinstance(starts, str):
        raise TypeError(f"starts must be a count or a list of points, got {starts!r}")
    points = [None] * checks.count("starts", starts, 1) if is_random else list(starts)
    if not points:
        raise ValueError("starts must hold at least one point")
    if seed is None:
        # With given starts, the seed is read without using it up. If a run does draw random
        # numbers, `advance_generator` uses it up later.
        seed = seeding.draw_seed() if is_random else seeding.peek_seed()
    sequence = np.random.SeedSequence(seeding.checked_seed(seed))
    seeds = sequence.generate_state(2 * len(points)).tolist()
    point_seeds, run_seeds = seeds[::2], seeds[1::2]
    if is_random:
        points = [seeding.random_point(problem.manifold, each) for each in point_seeds]
    return [Start(point, each, is_random) for point, each in zip(points, run_seeds, strict=True)]


def checked_optimizer(optimizer: Any) -> Optimizer:
    if not isinstance(optimizer, Optimizer):
        raise TypeError(f"Expected an instance of a pymanopt optimizer, got {optimizer!r}")
    return optimizer


def prepare(optimizer: Optimizer, problem: Problem, start: Start) -> tuple[Optimizer, Any]:
    """A silent copy of the optimizer, which may keep state between runs, and its start."""
    optimizer = bridge.with_options(optimizer, verbosity=0)
    if isinstance(optimizer, SeededOptimizer):
        return optimizer.with_default_seed(start.seed), start.point
    if isinstance(optimizer, NelderMead | ParticleSwarm):  # These start from a population.
        return optimizer, None if start.is_random else copied(start.point)
    return optimizer, feasible_start(geometry_of(problem.manifold), start.point)


@contextlib.contextmanager
def seeded_run(optimizer: Optimizer, start: Start) -> Iterator[Callable[[], bool]]:
    """Seed whatever a run draws. Yields a function that says whether it has drawn anything."""
    explores = isinstance(optimizer, SeededOptimizer) and optimizer.draws_for_exploration
    with seeding.seeded(start.seed):
        untouched = seeding.fingerprint()
        yield lambda: explores or seeding.fingerprint() != untouched


def advance_generator(planned: list[Start], seed: int | None) -> None:
    """Draw the seed that `plan_starts` read without drawing, so that the next call gets another."""
    if seed is None and not planned[0].is_random:
        seeding.draw_seed()
