"""The conic solver SCS on a semidefinite program, in its primal and in its dual form."""

import numpy as np
import scipy.linalg
import scs
from scipy import sparse

from benchmarks.measuring.resources import timed
from benchmarks.peers.attempts import ACCURACY, VIOLATION, Attempt


def _cone(program):
    """SCS's cone, and the matrix that maps a flattened Z to SCS's vector. Its rows are orthonormal.

    The vector holds the diagonal blocks, and then the others' lower triangles by columns.
    """
    n, offsets = program.order, np.cumsum([0, *map(abs, program.blocks)])
    blocks = list(zip(offsets, program.blocks, strict=False))
    entries = [first + np.tile(np.arange(-size), (2, 1)) for first, size in blocks if size < 0]
    entries += [first + np.array(np.triu_indices(size)) for first, size in blocks if size > 0]
    i, j = np.hstack(entries)
    weights = np.tile(np.where(i == j, 0.5, 0.5**0.5), 2)
    positions = np.tile(np.arange(len(i)), 2), np.concatenate([i * n + j, j * n + i])
    cone = {
        "l": sum(-size for size in program.blocks if size < 0),
        "s": [size for size in program.blocks if size > 0],
    }
    return cone, sparse.csr_array((weights, positions), shape=(len(i), n * n))


def _forms(program):
    """For each form: SCS's data, its cone, and the part of its answer that ends with Z's vector."""
    cone, vectorize = _cone(program)
    F = program.F @ vectorize.T
    objective, A = F[[0]].toarray().ravel(), F[1:]
    as_dual = {"A": sparse.csc_matrix(-A.T), "b": -objective, "c": program.c}
    as_primal = {
        "A": sparse.csc_matrix(sparse.vstack([A, -sparse.identity(A.shape[1])])),
        "b": np.concatenate([program.c, np.zeros(A.shape[1])]),
        "c": -objective,
    }
    return vectorize, [(as_dual, cone, "y"), (as_primal, cone | {"z": len(program.c)}, "s")]


def _solve(data, cone, tolerance, seconds):
    options = {"eps_abs": tolerance, "eps_rel": tolerance, "max_iters": 10**9, "verbose": False}
    return scs.SCS(data, cone, time_limit_secs=seconds, **options).solve()


def _square_root(Z):
    values, vectors = scipy.linalg.eigh(np.nan_to_num(Z))
    return vectors * np.sqrt(values.clip(0))


def attempts(program, seconds):
    """One attempt for each form. Its point is a square Y with Z = Y Y'.

    SCS's tolerance falls by factors of 10 until the violation is small, and only the last run
    counts. A run may take half of the `seconds`, and none starts once the form has used as much.
    """
    vectorize, forms = _forms(program)
    for data, cone, part in forms:
        share, total = seconds / len(forms), 0
        for tolerance in ACCURACY / 10.0 ** np.arange(7):
            found, spent = timed(_solve, data, cone, tolerance, share)
            Z = vectorize.T @ found[part][-vectorize.shape[0] :]
            is_solved, total = found["info"]["status"] == "solved", total + spent
            is_feasible = abs(program.F[1:] @ Z - program.c).max() <= VIOLATION
            if is_feasible or not is_solved or total > share:
                break
        is_capped = total > share or "time_limit" in found["info"]["status"]
        Y = _square_root(Z.reshape(program.order, -1))
        yield Attempt(Y, spent, is_solved and is_feasible, is_capped)
