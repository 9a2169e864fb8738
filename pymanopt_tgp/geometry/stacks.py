"""Matrix products on stacks of small blocks, of shape (blocks, rows, columns).

numpy's `matmul` calls BLAS once for each block, which costs more than the arithmetic of a 3 x 3
product. If the stack is stored so that the same entry of all blocks is contiguous, one vectorized
loop can run across the blocks instead.
"""

import functools
from collections.abc import Callable

import numpy as np

from pymanopt_tgp.support.arrays import CACHED_ENTRIES


def has_many_small_blocks(array: np.ndarray) -> bool:
    """Whether a series of products is faster across the blocks, by measured break-even points."""
    if array.ndim != 3:
        return False
    count, rows, columns = array.shape
    return count >= 64 and rows * columns**2 < 64


def one_product_pays(array: np.ndarray) -> bool:
    """Whether there are so many small blocks that even one product repays reordering them."""
    return len(array) >= 200 and has_many_small_blocks(array)


def blocks_last(stack: np.ndarray) -> np.ndarray:
    """A copy of a stack, with the shape (rows, columns, blocks)."""
    return stack.transpose(1, 2, 0).copy()


def multiply_across_blocks(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The product of matching blocks, for arrays of shape (rows, columns, blocks)."""
    if a.dtype.kind != "c":
        return np.einsum("ijk,jlk->ilk", a, b)
    total = a[:, :1] * b[0]  # einsum does not vectorize complex products.
    for j in range(1, len(b)):
        total += a[:, j, None] * b[j]
    return total


def in_chunks(function: Callable) -> Callable:
    """Apply a function of stacks to a few thousand blocks at a time, to keep them in the cache.

    The function treats each block on its own, and returns None or an array like its first
    argument. The decorated one returns None if any chunk does, and otherwise an array in C order.

    Without chunks, steps on 100,000 rotations of space take 1.2 to 1.5 times as long.
    """

    @functools.wraps(function)
    def chunked(*stacks: np.ndarray, **options: bool) -> np.ndarray | None:
        first = stacks[0]
        # A chunk fills half of the cache, which leaves room for the temporary arrays.
        count = min(first.nbytes // (4 * CACHED_ENTRIES), len(first))
        if count < 2:
            whole = function(*stacks, **options)
            return None if whole is None else np.ascontiguousarray(whole)
        result = np.empty(first.shape, np.result_type(*stacks))
        for index in range(count):
            chunk = slice(index * len(first) // count, (index + 1) * len(first) // count)
            part = function(*(stack[chunk] for stack in stacks), **options)
            if part is None:
                return None
            result[chunk] = part
        return result

    return chunked


def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a @ b in C order, where each block of b is square."""
    if a.ndim == 2:
        return a.dot(b)  # It has less overhead than matmul.
    if a.shape[1:] == (2, 2) and one_product_pays(a):
        return _product_in_chunks(a, b)  # On larger blocks, matmul of C-ordered stacks is as fast.
    return a @ b


@in_chunks
def _product_in_chunks(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return multiply_across_blocks(blocks_last(a), blocks_last(b)).transpose(2, 0, 1)
