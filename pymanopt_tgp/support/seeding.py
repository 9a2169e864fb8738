"""Repeatable draws from pymanopt, whose manifolds use numpy's global generator."""

import contextlib
import copy
import pickle
import threading
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp.support import checks
from pymanopt_tgp.support.arrays import Point

Seed: TypeAlias = int | np.random.Generator | np.random.RandomState

_SEEDS = 2**31 - 1
_LOCK = threading.RLock()
# The user's state, once for each `seeded` block that is open in any thread.
_borrowed: list[Any] = []


def checked(name: str, seed: Any) -> Seed:
    """A whole number or one of numpy's generators. An error calls it `name`."""
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return seed
    return checks.count(name, seed)


def checked_seed(seed: Any) -> int | None:
    """The seed as a number. A generator is advanced, so each call gives another."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(_SEEDS))
    if isinstance(seed, np.random.RandomState):
        return int(seed.randint(_SEEDS))
    return None if seed is None else checks.count("seed", seed)


def draw_seed() -> int:
    """A seed from the global generator, so that `np.random.seed` governs."""
    return int(np.random.randint(_SEEDS))


def peek_seed() -> int:
    """What `draw_seed` would return, without a change to the global generator."""
    twin = copy.deepcopy(np.random.mtrand._rand)
    return int(twin.randint(_SEEDS))


def derived_seed(seed: int, purpose: str, index: int) -> int:
    """A seed that is independent of those for other purposes and indices."""
    return int(
        np.random.SeedSequence([seed, index, *purpose.encode()]).generate_state(1, np.uint64)[0]
    )


def fingerprint() -> bytes:
    """Changes whenever anyone draws from the global generator."""
    return pickle.dumps(np.random.get_state(legacy=False))


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generator for a while. The last block to end gives the user's state back."""
    with _LOCK:
        outer = np.random.get_state(legacy=False)
        _borrowed.append(_borrowed[0] if _borrowed else outer)
        np.random.seed(np.random.SeedSequence(seed).generate_state(4))
    try:
        yield
    finally:
        with _LOCK:
            users = _borrowed.pop()
            np.random.set_state(outer if _borrowed else users)


def random_point(manifold: Manifold, seed: Seed | None) -> Point:
    number = checked_seed(seed)
    if number is None:
        return manifold.random_point()
    return random_points(manifold, 1, number)[0]


def random_points(manifold: Manifold, count: int, seed: int) -> list[Point]:
    with _LOCK, seeded(seed):
        return [manifold.random_point() for _ in range(count)]
