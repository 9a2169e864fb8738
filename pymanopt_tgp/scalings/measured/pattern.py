"""Which nodes are coupled, found by group testing in a few dozen probes and no n x n array.

A round splits the nodes into groups and moves each in turn, which tells every node the groups
that hold a neighbour of its. The first rounds keep ever smaller buckets of nodes together, so that
a node's candidates can be refined bucket by bucket. Later rounds weed out chance survivors,
the last of them exactly, since even a few false pairs would inflate the estimate of fill.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from pymanopt_tgp.scalings.measured.graphs import colour

# From the nodes that move to those whose gradient changes.
Test = Callable[[np.ndarray], np.ndarray]

_SAMPLES = 5
_GEOMETRIC = 1.4
_GROUPS_PER_NEIGHBOUR = 2.5
# The chance that a group holds a neighbour.
_CHANCE = 1 - math.exp(-1 / _GROUPS_PER_NEIGHBOUR)
# Candidates for each node that the first rounds aim to leave, and the most that are put up with.
_CANDIDATES, _MOST_CANDIDATES = 100, 1000
_CHUNK = 2048
_MOST_WEEDING_ROUNDS = 4
# A colouring has about as many colours as a node has neighbours. Up to this many rounds' worth
# of probes, it is worth having.
_DEAREST_COLOURING = 6


class _Round(NamedTuple):
    group: np.ndarray  # Of each bucket.
    felt: np.ndarray  # By group and node.
    bucket_size: int

    def allows(self, nodes: np.ndarray, buckets: np.ndarray) -> np.ndarray:
        return self.felt.ravel().take(self.group[buckets] * self.felt.shape[1] + nodes)


class Sample(NamedTuple):
    """What moving a few single nodes has shown.

    Attributes:
        degree: The most nodes that felt one move.
        stencil: The offsets from a node to its neighbours, if they were the same each time.
    """

    degree: int
    stencil: np.ndarray | None


def sample(test: Test, count: int, random: np.random.Generator) -> Sample:
    degree, offsets = 0, np.zeros(0, int)
    for node in random.permutation(count)[:_SAMPLES]:
        felt = np.flatnonzero(test(np.arange(count) == node))
        degree = max(degree, len(felt))
        offsets = np.union1d(offsets, np.abs(felt - node))
        if 2 * degree > count:
            break
    return Sample(degree, offsets[1:] if 2 * len(offsets) - 1 <= degree else None)


def growing_fronts(test: Test, count: int, random: np.random.Generator) -> Iterator[int]:
    """The sizes of the layers around one node, for as long as they grow geometrically.

    In a random graph they do so until they hold most nodes, and its factor fills in.
    """
    reached = np.arange(count) == random.integers(count)
    front = 1
    while True:
        before = int(reached.sum())
        reached = test(reached)
        earlier, front = front, int(reached.sum()) - before
        if front < _GEOMETRIC * earlier:
            return
        yield front


def _plan(count: int, degree: int) -> tuple[int, list[int]]:
    """The number of groups, and the size of the buckets in each of the first rounds."""
    groups = math.ceil(_GROUPS_PER_NEIGHBOUR * max(degree, 4))
    rounds = max(math.ceil(math.log(_CANDIDATES / count) / math.log(_CHANCE)), 2)
    branching = math.ceil(max(count / groups, 1) ** (1 / (rounds - 1)))
    return groups, [branching**level for level in reversed(range(rounds))]


def probes_needed(count: int, seen: Sample) -> int:
    groups, sizes = _plan(count, seen.degree)
    return groups * (1 if seen.stencil is not None else len(sizes) + 1)


def find_pattern(test: Test, count: int, seen: Sample, random: np.random.Generator) -> Any:
    """A symmetric sparse matrix with the couplings; None if the sample was misleading."""
    if seen.stencil is not None:
        return _confirmed_stencil(test, count, seen, seen.stencil, random)
    return _by_groups(test, count, seen.degree, random)


def _confirmed_stencil(
    test: Test, count: int, seen: Sample, stencil: np.ndarray, random: np.random.Generator
) -> Any:
    """A chain or a grid that is numbered in order takes only one round, to check the guess."""
    i = np.repeat(np.arange(count), len(stencil))
    j = i + np.tile(stencil, count)
    guess = _symmetric(i[j < count], j[j < count], count)
    groups, _ = _plan(count, seen.degree)
    group = random.integers(groups, size=count)
    for index in range(groups):
        if (test(group == index) > guess @ (group == index)).any():
            return None
    return guess


def _by_groups(test: Test, count: int, degree: int, random: np.random.Generator) -> Any:
    label = random.permutation(count)  # All below works on labels, which hide any order.
    node_of = np.argsort(label)

    def play(groups: int, bucket_size: int) -> _Round:
        group = random.permutation(-(-count // bucket_size)) % groups
        of_node = group[label // bucket_size]
        return _Round(
            group, np.array([test(of_node == g)[node_of] for g in range(groups)]), bucket_size
        )

    groups, sizes = _plan(count, degree)
    rounds = [play(groups, size) for size in sizes]
    if count * np.prod([r.felt.mean(axis=0) for r in rounds], axis=0).mean() > _MOST_CANDIDATES:
        return None
    chunks = np.array_split(np.arange(count), -(-count // _CHUNK))
    i, j = np.concatenate([_candidates(chunk, rounds) for chunk in chunks], axis=1)
    degrees = np.bincount(np.concatenate([i, j]), minlength=count)
    for _ in range(_MOST_WEEDING_ROUNDS):
        if degrees.max() < 0.8 * groups:
            break
        weeding = play(groups, 1)
        is_kept = weeding.allows(i, j) & weeding.allows(j, i)
        i, j = i[is_kept], j[is_kept]
        earlier, degrees = degrees, np.bincount(np.concatenate([i, j]), minlength=count)
        if earlier.max() - degrees.max() < 0.5 * groups:  # Another round would not pay.
            break
        groups = math.ceil(1.3 * groups)
    i, j = node_of[i], node_of[j]
    if degrees.max() < _DEAREST_COLOURING * groups:
        colours = colour(_symmetric(i, j, count))
        felt = np.array([test(colours == c) for c in range(colours.max() + 1)])
        is_kept = felt[colours[j], i] & felt[colours[i], j]
        i, j = i[is_kept], j[is_kept]
    return _symmetric(i, j, count)


def _symmetric(i: np.ndarray, j: np.ndarray, count: int) -> Any:
    nodes = np.arange(count)
    rows, columns = np.concatenate([i, j, nodes]), np.concatenate([j, i, nodes])
    return scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(count, count))


def _candidates(nodes: np.ndarray, rounds: list[_Round]) -> np.ndarray:
    """The pairs i < j that all rounds allow, for i among `nodes`."""
    i, buckets = nodes, np.zeros_like(nodes)
    size = len(rounds[0].group) * rounds[0].bucket_size
    for played in rounds:
        branching, size = size // played.bucket_size, played.bucket_size
        buckets = (buckets[:, None] * branching + np.arange(branching)).ravel()
        i = np.repeat(i, branching)
        is_kept = (buckets < len(played.group)) & (buckets >= i // size)
        i, buckets = i[is_kept], buckets[is_kept]
        is_kept = played.allows(i, buckets)
        i, buckets = i[is_kept], buckets[is_kept]
    j = buckets
    for played in rounds:
        is_kept = played.allows(j, i // played.bucket_size) & (i != j)
        i, j = i[is_kept], j[is_kept]
    return np.array([i, j])
