"""What work costs, in steps of a run on the same point.

These are formulas in counts, fitted once to timings, so that a run repeats on any machine. They
take the user's function to be cheap: a dear one only makes a factor a better buy than it looks.
"""

# In microseconds on the machine of the fit. Only their ratios matter.
_STEP, _STEP_PER_ENTRY = 300.0, 0.13
_FACTOR, _FACTOR_PER_ENTRY, _FACTOR_PER_PRODUCT = 2000.0, 0.3, 1e-3
_SOLVE_PER_ENTRY = 1e-2
_EIGH_PER_CUBE, _EIGH_PER_SQUARE = 2e-4, 0.15
_DENSE_PRODUCT_PER_ENTRY = 1e-3
# A probe of the gradient does without most of a step's own work.
PROBE = 0.6
# A step of conjugate gradients, with a product by differences and with an exact one.
DIFFERENCE_PRODUCT, EXACT_PRODUCT = 0.8, 0.5


def cheapest_sparse(block_entries: int) -> float:
    """A sparse measurement at its best. The tangent bases of large blocks are dear."""
    return 45 + block_entries**2 / 3


class Prices:
    def __init__(self, entries: int) -> None:
        self._step = _STEP + _STEP_PER_ENTRY * entries

    def sparse_factor(self, entries: float, products: float) -> float:
        """For a triangular factor with this many entries, that takes this many multiplications."""
        return (_FACTOR + _FACTOR_PER_ENTRY * entries + _FACTOR_PER_PRODUCT * products) / self._step

    def sparse_solve(self, entries: float) -> float:
        return _SOLVE_PER_ENTRY * entries / self._step

    def eigenvectors(self, size: int) -> float:
        return (_EIGH_PER_CUBE * size + _EIGH_PER_SQUARE) * size * size / self._step

    def dense_solve(self, size: int) -> float:
        return _DENSE_PRODUCT_PER_ENTRY * size * size / self._step
