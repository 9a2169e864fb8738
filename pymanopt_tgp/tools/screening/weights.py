"""A diagonal matrix W for L-BFGS to start from, which all starts of a batch fit together.

Without it, a product such as Stiefel x Euclidean crawls when its factors have unlike scales, and so
does a box whose entries have unlike units. W_i = sqrt(sum(s_i^2) / sum(y_i^2)), over the latest
pairs of all starts, minimizes the sum of s' inv(W) s + y' W y, and so comes nearest to the secant
equation W y = s. The entries of a curved factor share one weight.
"""

import numpy as np

# The sums forget earlier rounds at this rate.
_DECAY = 0.8
# Weights that differ by less than this factor may be chance, and gain nothing.
_LEAST_SPREAD = 10.0


class Weights:
    """W, for entries that share a weight if they have the same label."""

    def __init__(self, labels: np.ndarray) -> None:
        self._labels = labels
        self._sums = np.zeros((2, labels.max() + 1))

    def fit(self, s: np.ndarray, y: np.ndarray, sy: np.ndarray) -> np.ndarray | None:
        """The diagonal of W with these new pairs, or None for the identity."""
        if self._sums.shape[1] == 1:
            return None
        # Each pair counts alike, whatever its length and its curvature. An entry that is held on a
        # bound has not moved, and tells nothing.
        self._sums *= _DECAY
        for sums, squares in zip(self._sums, (s * s, y * y * (s != 0)), strict=True):
            totals = squares.sum(axis=1)
            shares = np.where((sy > 0) & (totals > 0), 1 / totals, 0)
            sums += np.bincount(self._labels, shares @ squares)
        weights = np.sqrt(self._sums[0] / self._sums[1])
        is_known = (weights > 0) & (weights < np.inf)
        known = weights[is_known]
        if not (known.size and known.max() > _LEAST_SPREAD * known.min()):
            return None
        return np.where(is_known, weights / known.min(), 1.0)[self._labels]
