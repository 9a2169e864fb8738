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
    """A point, its position among the starts, and the seed for whatever else the run draws."""

    position: int
    point: Point
    seed: int
    is_random: bool


class Plan:
    """The user's `starts` and `seed`, checked. Iterating over it draws one start after another.

    Attributes:
        count: The number of starts.
        given: The user's points, or None for random ones.
        seed: The user's, or else one from numpy's global generator.
    """

    def __init__(self, problem: Problem, starts: Any, seed: int | None) -> None:
        checks.problem(problem)
        is_random = isinstance(starts, numbers.Real)
        if not (is_random or np.iterable(starts)) or isinstance(starts, str):
            raise TypeError(f"starts must be a count or a list of points, got {starts!r}")
        self._manifold = problem.manifold
        self.given = None if is_random else list(starts)
        self.count = checks.count("starts", starts, 1) if self.given is None else len(self.given)
        if not self.count:
            raise ValueError("starts must hold at least one point")
        # Given starts may need no random numbers, so the global generator is only read for them.
        self._is_seed_unspent = seed is None and not is_random
        number = seeding.checked_seed(seed)
        if number is None:
            number = seeding.draw_seed() if is_random else seeding.peek_seed()
        self.seed = number

    def __iter__(self) -> Iterator[Start]:
        sequence = np.random.SeedSequence(self.seed)
        seeds: list[int] = []
        for position in range(self.count):
            if len(seeds) == 2 * position:  # A longer state begins with the shorter one.
                seeds = sequence.generate_state(4 * position + 64).tolist()
            point_seed, run_seed = seeds[2 * position : 2 * position + 2]
            if self.given:
                yield Start(position, self.given[position], run_seed, is_random=False)
            else:
                point = seeding.random_point(self._manifold, point_seed)
                yield Start(position, point, run_seed, is_random=True)

    def advance_generator(self) -> None:
        """Draw a seed that was only read, so that the next call gets another."""
        if self._is_seed_unspent:
            seeding.draw_seed()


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
