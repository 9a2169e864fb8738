"""Which nodes are coupled, found by group testing in a few dozen probes and no n x n array.

A round splits the nodes into groups and moves each in turn, which tells every node the groups
that hold a neighbour of its. The first rounds keep ever smaller buckets of nodes together, so that
a node's candidates can be refined bucket by bucket. Later rounds weed out chance survivors.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

# From the nodes that move to those whose gradient changes.
Test = Callable[[np.ndarray], np.ndarray]

_SAMPLES = 5
_GROUPS_PER_NEIGHBOUR = 2.5
# The chance that a group holds a neighbour.
_CHANCE = 1 - math.exp(-1 / _GROUPS_PER_NEIGHBOUR)
# Candidates for each node that the first rounds aim to leave, and the most that are put up with.
_CANDIDATES, _MOST_CANDIDATES = 100, 1000
_CHUNK = 2048
_MOST_WEEDING_ROUNDS = 4


class _Round(NamedTuple):
    group: np.ndarray  # Of each bucket.
    felt: np.ndarray  # By group and node.
    bucket_size: int

    def allows(self, nodes: np.ndarray, buckets: np.ndarray) -> np.ndarray:
        return self.felt.ravel().take(self.group[buckets] * self.felt.shape[1] + nodes)


def sample_degree(test: Test, count: int, random: np.random.Generator) -> int:
    """The most nodes that feel one node move, among a few."""
    degree = 0
    for node in random.permutation(count)[:_SAMPLES]:
        degree = max(degree, int(test(np.arange(count) == node).sum()))
        if 2 * degree > count:
            break
    return degree


def _plan(count: int, degree: int) -> tuple[int, list[int]]:
    """The number of groups, and the size of the buckets in each of the first rounds."""
    groups = math.ceil(_GROUPS_PER_NEIGHBOUR * max(degree, 4))
    rounds = max(math.ceil(math.log(_CANDIDATES / count) / math.log(_CHANCE)), 2)
    branching = math.ceil(max(count / groups, 1) ** (1 / (rounds - 1)))
    return groups, [branching**level for level in reversed(range(rounds))]


def probes_needed(count: int, degree: int) -> int:
    groups, sizes = _plan(count, degree)
    return groups * (len(sizes) + 2)


def find_pattern(test: Test, count: int, degree: int, random: np.random.Generator) -> Any:
    """A symmetric sparse matrix with the couplings; None if the degree was far too low a guess."""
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
    for _ in range(_MOST_WEEDING_ROUNDS):
        # A false pair survives a round by this chance. The weeds show how many are left.
        weeding = play(groups, 1)
        is_kept = weeding.allows(i, j) & weeding.allows(j, i)
        density = weeding.felt.mean(axis=0)
        chance = np.minimum(density[i[~is_kept]] * density[j[~is_kept]], 0.9)
        i, j = i[is_kept], j[is_kept]
        if np.sum(chance / (1 - chance)) < 0.01 * count:
            break
        groups = math.ceil(1.3 * groups)
    rows, columns = node_of[np.concatenate([i, j])], node_of[np.concatenate([j, i])]
    edges = scipy.sparse.csr_array(
        (np.ones(len(rows), bool), (rows, columns)), shape=(count, count)
    )
    return scipy.sparse.csr_array(edges + scipy.sparse.identity(count, bool))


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
