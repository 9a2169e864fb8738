"""Two graph algorithms on the pattern of a sparse Hessian.

`colour` is the greedy distance-2 colouring, largest degree first, that Curtis, Powell and Reid's
method needs. `estimate_fill` predicts the size of a Cholesky factor without computing one.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

# `estimate_fill` goes on eliminating nodes while a round removes at least this share of them.
_WORTH_A_ROUND = 0.07
# A minimum-degree factor has about this share of the entries of a banded one.
_SHARE_OF_BAND = 0.5


class Fill(NamedTuple):
    """The entries of a triangular factor, and the multiplications that it takes."""

    entries: float
    products: float


def colour(pattern: Any) -> np.ndarray:
    """Colours such that no node has two neighbours of one colour."""
    starts, neighbours = pattern.indptr.tolist(), pattern.indices.tolist()
    seen = [0] * pattern.shape[0]  # Bit c says that the node has a neighbour of colour c.
    colours = [0] * len(seen)
    for node in np.argsort(-np.diff(pattern.indptr), kind="stable").tolist():
        around = neighbours[starts[node] : starts[node + 1]]
        taken = 0
        for other in around:
            taken |= seen[other]
        lowest_free = ~taken & (taken + 1)
        for other in around:
            seen[other] |= lowest_free
        colours[node] = lowest_free.bit_length() - 1
    return np.array(colours)


def estimate_fill(pattern: Any, most_entries: float, negligible: float = 0.0) -> Fill | None:
    """The fill of the Cholesky factor, or None once it is clear that it exceeds `most_entries`.

    Nodes of low degree are eliminated in rounds, as a minimum-degree order would do. The fill of
    the remaining graph is estimated from its band. If the band of the whole graph already gives
    fewer than `negligible` multiplications, that rough estimate is returned.
    """
    band = _fill_of_band(pattern)
    if band.products <= negligible and band.entries <= most_entries:
        return band
    entries = 0.0
    products = 0.0
    random = np.random.default_rng(0)
    while pattern.shape[0] ** 3 / 3 > max(negligible, 1):
        degrees = np.diff(pattern.indptr).astype(float)
        ranks = degrees + random.random(len(degrees))
        is_lowest = ranks <= np.minimum.reduceat(ranks[pattern.indices], pattern.indptr[:-1])
        is_chosen = is_lowest & (degrees <= degrees.mean() + 1)
        if not _WORTH_A_ROUND <= is_chosen.mean() < 1:
            break
        entries += degrees[is_chosen].sum()
        products += (degrees[is_chosen] ** 2).sum()
        if entries + pattern.nnz / 2 > most_entries:
            return None
        rest = pattern[np.flatnonzero(~is_chosen)]
        links = rest[:, np.flatnonzero(is_chosen)]
        pattern = (rest[:, np.flatnonzero(~is_chosen)] + links @ links.T).tocsr()
    band = _fill_of_band(pattern)
    total = Fill(entries + band.entries, products + band.products)
    return total if total.entries <= most_entries else None


def _fill_of_band(pattern: Any) -> Fill:
    """The fill of a minimum-degree factor, from the band in the reverse Cuthill-McKee order."""
    place = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    widths = 1.0 + place - np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])
    entries = max(_SHARE_OF_BAND * widths.sum(), pattern.nnz / 2)
    return Fill(entries, _SHARE_OF_BAND**2 * (widths**2).sum())
