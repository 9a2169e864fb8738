"""The sparsity pattern of the Hessian, found by group testing with no n x n array.

A test moves a set of nodes, and shows which nodes' gradients change. A round splits the nodes into
groups and tests each, which tells every node the groups that hold a neighbour of its. A pair stays
a candidate only while every round allows it, so about log n rounds leave few false ones.

To avoid listing all n^2 pairs, the first rounds keep ever smaller buckets of consecutive nodes
together, and a node's candidates are refined bucket by bucket. A last round, whose groups are a
colouring of the candidates, removes every false pair, since even a few would inflate the fill.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from pymanopt_tgp.curvature.measured.graphs import colour

# A test takes a mask of the nodes to move, and returns a mask of those whose gradient changes.
Test = Callable[[np.ndarray], np.ndarray]

# This many nodes are first moved one at a time, to guess the number of neighbours.
_SAMPLES = 5
# Breadth-first levels count as growing geometrically while each is this many times the last.
_GEOMETRIC = 1.4
# The groups of a round, for each neighbour of a node. Any value from 1.5 to 2.5 needs the same
# number of tests, within 10%.
_GROUPS_PER_NEIGHBOUR = 2.0
# The candidates for each node that the bucketed rounds aim to leave. If ten times as many remain,
# the number of neighbours was underestimated, and the search gives up.
_CANDIDATES = 100
# The nodes whose candidates are listed at a time, which bounds the memory.
_CHUNK = 2048


class _Round(NamedTuple):
    group: np.ndarray  # The group of each bucket.
    changed: np.ndarray  # By group and node: whether the group's move changed the node's gradient.
    bucket_size: int

    def allows(self, nodes: np.ndarray, buckets: np.ndarray) -> np.ndarray:
        """For each pair, whether the node may have a neighbour in the bucket."""
        return self.changed.ravel().take(self.group[buckets] * self.changed.shape[1] + nodes)


class Sample(NamedTuple):
    """What moving a few single nodes has shown.

    Attributes:
        degree: The most nodes whose gradient one move changed.
        stencil: The offsets from a node to its neighbours, if they were the same each time.
    """

    degree: int
    stencil: np.ndarray | None


def sample(test: Test, count: int, random: np.random.Generator) -> Sample:
    """Move a few of the `count` nodes, one at a time."""
    degree = 0
    offsets = np.zeros(0, int)
    for node in random.permutation(count)[:_SAMPLES]:
        changed = np.flatnonzero(test(np.arange(count) == node))
        degree = max(degree, len(changed))
        offsets = np.union1d(offsets, np.abs(changed - node))
        if 2 * degree > count:
            break
    is_stencil = 2 * len(offsets) - 1 <= degree
    return Sample(degree, offsets[1:] if is_stencil else None)


def widest_layer(test: Test, count: int, random: np.random.Generator) -> int:
    """The size of the last breadth-first level from one node, while levels grow geometrically.

    In a random graph the levels grow until they hold most nodes, and its Cholesky factor is nearly
    dense. In a mesh the geometric growth ends after a few levels, each of which takes one test.
    """
    reached = np.arange(count) == random.integers(count)
    widest = 1
    while True:
        before = int(reached.sum())
        reached = test(reached)
        layer = int(reached.sum()) - before
        if layer < _GEOMETRIC * widest:
            return widest
        widest = layer


def _plan(count: int, degree: int) -> tuple[int, list[int]]:
    """The number of groups, and the size of the buckets in each of the first rounds."""
    groups = math.ceil(_GROUPS_PER_NEIGHBOUR * max(degree, 4))
    chance = 1 - math.exp(-1 / _GROUPS_PER_NEIGHBOUR)  # That a group holds a neighbour.
    rounds = max(math.ceil(math.log(_CANDIDATES / count) / math.log(chance)), 2)
    branching = math.ceil(max(count / groups, 1) ** (1 / (rounds - 1)))
    return groups, [branching**level for level in reversed(range(rounds))]


def probes_needed(count: int, seen: Sample) -> int:
    """About how many tests `find_pattern` will make."""
    groups, sizes = _plan(count, seen.degree)
    return groups * (1 if seen.stencil is not None else len(sizes) + 1)


def find_pattern(
    test: Test, count: int, seen: Sample, random: np.random.Generator, most_degree: float = math.inf
) -> Any:
    """A symmetric sparse matrix with the couplings; None if the sample was misleading.

    If some node has `most_degree` candidates or more, false pairs may remain.
    """
    if seen.stencil is not None:
        return _confirmed_stencil(test, count, seen, seen.stencil, random)
    return _by_groups(test, count, seen.degree, most_degree, random)


def _confirmed_stencil(
    test: Test, count: int, seen: Sample, stencil: np.ndarray, random: np.random.Generator
) -> Any:
    """The pattern of a chain or a grid that is numbered in order; None if one round refutes it."""
    i = np.repeat(np.arange(count), len(stencil))
    j = i + np.tile(stencil, count)
    guess = _symmetric(i[j < count], j[j < count], count)
    groups, _ = _plan(count, seen.degree)
    group = random.integers(groups, size=count)
    for index in range(groups):
        is_moved = group == index
        is_expected = guess @ is_moved
        if (test(is_moved) & ~is_expected).any():
            return None
    return guess


def _by_groups(
    test: Test, count: int, degree: int, most_degree: float, random: np.random.Generator
) -> Any:
    """The pattern by rounds of group tests; None if `degree` was far too low a guess."""

    def test_round(groups: int, bucket_size: int) -> _Round:
        group = random.permutation(math.ceil(count / bucket_size)) % groups
        of_node = np.repeat(group, bucket_size)[:count]
        return _Round(group, np.array([test(of_node == g) for g in range(groups)]), bucket_size)

    groups, sizes = _plan(count, degree)
    rounds = [test_round(groups, size) for size in sizes]
    survival = np.prod([each.changed.mean(axis=0) for each in rounds], axis=0).mean()
    if count * survival > 10 * _CANDIDATES:
        return None
    chunks = np.array_split(np.arange(count), math.ceil(count / _CHUNK))
    i, j = np.concatenate([_candidates(chunk, rounds) for chunk in chunks], axis=1)
    # The last round, by a colouring, takes about as many tests as the largest degree. So a further
    # random round is made as long as the previous one lowered that degree by half of its own tests.
    earlier = math.inf
    degree = _largest_degree(i, j, count)
    while degree > groups and earlier - degree > groups / 2:
        groups = math.ceil(1.3 * groups)
        further = test_round(groups, 1)
        is_kept = further.allows(i, j) & further.allows(j, i)
        i, j = i[is_kept], j[is_kept]
        earlier = degree
        degree = _largest_degree(i, j, count)
    if degree < most_degree:
        colours = colour(_symmetric(i, j, count))
        changed = np.array([test(colours == c) for c in range(colours.max() + 1)])
        is_kept = changed[colours[j], i] & changed[colours[i], j]
        i, j = i[is_kept], j[is_kept]
    return _symmetric(i, j, count)


def _largest_degree(i: np.ndarray, j: np.ndarray, count: int) -> int:
    """The most pairs (i, j) that one node is in."""
    return int(np.bincount(np.concatenate([i, j]), minlength=count).max())


def _symmetric(i: np.ndarray, j: np.ndarray, count: int) -> Any:
    """The pattern with the pairs (i, j) and (j, i), and the diagonal."""
    nodes = np.arange(count)
    rows, columns = np.concatenate([i, j, nodes]), np.concatenate([j, i, nodes])
    return scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(count, count))


def _candidates(nodes: np.ndarray, rounds: list[_Round]) -> np.ndarray:
    """The pairs i < j that all rounds allow, for i among `nodes`."""
    i, buckets = nodes, np.zeros_like(nodes)
    size = len(rounds[0].group) * rounds[0].bucket_size
    for each in rounds:
        branching = size // each.bucket_size
        size = each.bucket_size
        buckets = (buckets[:, None] * branching + np.arange(branching)).ravel()
        i = np.repeat(i, branching)
        is_kept = (buckets < len(each.group)) & (buckets >= i // size)
        i, buckets = i[is_kept], buckets[is_kept]
        is_kept = each.allows(i, buckets)
        i, buckets = i[is_kept], buckets[is_kept]
    j = buckets
    for each in rounds:
        is_kept = each.allows(j, i // each.bucket_size) & (i != j)
        i, j = i[is_kept], j[is_kept]
    return np.array([i, j])
