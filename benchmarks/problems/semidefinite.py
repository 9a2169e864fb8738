"""Semidefinite programs from files in SDPA's sparse format, in the form of Burer and Monteiro.

A file states: maximize <F_0, Z> with <F_i, Z> = c_i for i = 1, ..., m, over the positive
semidefinite Z with given diagonal blocks.
"""

import gzip
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pymanopt import manifolds
from scipy import sparse

from benchmarks.problems.constrained import Constrained

# The published maxima of five problems in Borchers's SDPLIB.
SDPLIB = {
    "theta1": 23.0,
    "gpp124-2": -46.8623,
    "qap5": -436.0,
    "control1": 17.78463,
    "truss2": -123.3804,
}


class Program(NamedTuple):
    """Row i of the sparse `F` is F_i, flattened. A block of negative size is diagonal."""

    F: sparse.csr_array
    c: np.ndarray
    blocks: list

    @property
    def order(self):
        return sum(map(abs, self.blocks))


def read_sdpa(path):
    """The `Program` in a file, which may be gzipped."""
    with (gzip.open if Path(path).suffix == ".gz" else open)(path, "rt") as file:
        lines = [re.sub(r"[,(){}=]", " ", line).split() for line in file]
    lines = [line for line in lines if line and line[0][0] not in '"*']
    try:
        # Text may follow the numbers on the first three lines.
        m, count = int(lines[0][0]), int(lines[1][0])
        blocks = list(map(int, lines[2][:count]))
        numbers = np.array([word for line in lines[3:] for word in line], float)
        c, entries = numbers[:m], numbers[m:].reshape(-1, 5)
        matrix, block, i, j = entries[:, :4].astype(int).T
        *offsets, n = np.cumsum([0, *map(abs, blocks)])
        i, j = np.take(offsets, block - 1) + np.array([i, j]) - 1
        halves = np.tile(np.where(i == j, 0.5, 1) * entries[:, 4], 2)
        positions = np.tile(matrix, 2), np.concatenate([i * n + j, j * n + i])
        F = sparse.csr_array((halves, positions), shape=(m + 1, n * n))
    except (ValueError, IndexError) as error:
        raise ValueError(f"{path} is not in SDPA's sparse format: {error}") from error
    F.eliminate_zeros()
    return Program(F, c, blocks)


def _manifold(program, rank):
    """A manifold for Y, and the indices of the constraints that it does not meet by itself."""
    n, A = program.order, program.F[1:]
    on_diagonal = A[:, :: n + 1]
    ones = np.asarray((on_diagonal == 1).sum(axis=1)).ravel()
    sums_diagonal_entries = (ones == np.diff(A.indptr)) & (program.c == 1)
    fixes_entry, fixes_trace = (sums_diagonal_entries & (ones == count) for count in (1, n))
    if len(set(on_diagonal[np.flatnonzero(fixes_entry)].indices)) == n:
        return manifolds.Elliptope(n, rank), np.flatnonzero(~fixes_entry)
    if fixes_trace.any():
        return manifolds.Sphere(n, rank), np.flatnonzero(~fixes_trace)
    return manifolds.Euclidean(n, rank), np.arange(len(program.c))


def burer_monteiro(program, maximum=None):
    """Minimize -<F_0, Y Y'>, where Y has about sqrt(2 m) columns. It forms Y Y', so keep it small.

    Y lies on `Elliptope` if the diagonal of Z is fixed at 1, and on `Sphere` if its trace is.
    """
    n = program.order
    manifold, kept = _manifold(program, min(math.ceil(math.sqrt(2 * len(program.c))), n))
    if not kept.size:
        raise ValueError(f"The program has no constraint besides those of the {manifold}")
    objective, A, c = program.F[[0]].toarray().reshape(n, n), program.F[1 + kept], program.c[kept]
    adjoint = A.T.tocsr()

    def fused(Y):
        image = objective @ Y
        return -np.vdot(Y, image), -2 * image

    return Constrained(
        manifold,
        fused,
        equalities=(
            lambda Y: A @ (Y @ Y.T).ravel() - c,
            lambda Y, w: (adjoint @ (2 * w)).reshape(n, n) @ Y,
        ),
        minimum=None if maximum is None else -maximum,
        data={"program": program},
    )


def name_of(path):
    return Path(path).name.removesuffix(".gz").removesuffix(".dat-s")


def from_file(path):
    """With the published minimum, if the file has the name of a problem in `SDPLIB`."""
    return burer_monteiro(read_sdpa(path), SDPLIB.get(name_of(path)))
