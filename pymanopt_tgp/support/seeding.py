"""Repeatable draws from pymanopt, whose manifolds use numpy's global generator."""

import contextlib
import threading
from collections.abc import Iterator

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp.support import checks
from pymanopt_tgp.support.arrays import Point

_GLOBAL_GENERATOR_LOCK = threading.RLock()


def checked_seed(seed: int | None) -> int | None:
    return None if seed is None else checks.count("seed", seed)


def draw_seed() -> int:
    """A seed from the global generator, so that `np.random.seed` governs."""
    return int(np.random.randint(2**31 - 1))


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generator for a while, then give the user's state back."""
    state = np.random.get_state()
    np.random.seed(np.random.SeedSequence(seed).generate_state(4))
    try:
        yield
    finally:
        np.random.set_state(state)


def random_point(manifold: Manifold, seed: int | None) -> Point:
    if seed is None:
        return manifold.random_point()
    with _GLOBAL_GENERATOR_LOCK, seeded(seed):
        return manifold.random_point()
