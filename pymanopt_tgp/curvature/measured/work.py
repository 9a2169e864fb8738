"""What linear algebra costs, in steps of a run on the same point.

The formula is in counts, fitted once to timings, so that a run repeats on any machine. It takes the
user's function to be cheap: an expensive one only makes a factorization more worthwhile.
"""

# A step takes as long as this many multiplications within a factorization, for each entry of the
# point.
_PRODUCTS_PER_ENTRY = 300
# The overhead of a step's calls counts as this many more entries.
_OVERHEAD_ENTRIES = 2300
# A sparse solve is limited by the speed of memory. For each entry that `estimate_fill` predicts for
# the factor, it takes as long as this many multiplications within a factorization.
PRODUCTS_PER_SOLVED_ENTRY = 12


def in_steps(products: float, entries: int) -> float:
    """The work of this many multiplications, for a point with this many real entries."""
    return products / (_PRODUCTS_PER_ENTRY * (entries + _OVERHEAD_ENTRIES))
