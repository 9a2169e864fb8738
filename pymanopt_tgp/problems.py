"""The paper's problems, built from a user's arrays at any size."""

from typing import Any

import numpy as np
from pymanopt import Problem
from pymanopt.manifolds import Sphere, Stiefel

from pymanopt_tgp.evaluation.fused import fused_problem
from pymanopt_tgp.support import checks

__all__ = ["eigenvalue", "joint_diagonalization", "quadratic", "tensor_diagonalization"]


def quadratic(A: Any, target: Any) -> Problem:
    """Minimise tr((X - target)' A (X - target)) over matrices with orthonormal columns.

    Args:
        A: An n x n matrix. Only its symmetric part matters.
        target: An n x r matrix, or an n-vector for the same problem on the sphere.
    """
    A = _symmetrized("A", A, order=2)
    target = checks.array("target", target, real=True)
    n = len(A)
    if target.ndim not in (1, 2) or len(target) != n or not 0 < target.size <= n * n:
        raise ValueError(f"target must have shape ({n},) or ({n}, r <= {n}), got {target.shape}")

    def value_and_gradient(X: np.ndarray) -> tuple[float, np.ndarray]:
        residual = X - target
        image = A @ residual
        return np.vdot(residual, image), 2 * image

    manifold = Sphere(n) if target.ndim == 1 else _stiefel(n, target.shape[1])
    return fused_problem(manifold, value_and_gradient)


def joint_diagonalization(matrices: Any, rank: int | None = None) -> Problem:
    """Minimise -sum_l |diag(X' A_l X)|^2 over n x rank matrices with orthonormal columns.

    Args:
        matrices: One n x n matrix, or a sequence of them. Only their symmetric parts matter.
        rank: The number of columns. The default is n.
    """
    stack = _symmetrized("matrices", matrices, order=2, stacked=True)
    count, n, _ = stack.shape
    rows = stack.reshape(count * n, n)

    def value_and_gradient(X: np.ndarray) -> tuple[float, np.ndarray]:
        return _diagonal_energy((rows @ X).reshape(count, n, -1), X, order=2)

    return fused_problem(_stiefel(n, rank), value_and_gradient)


def tensor_diagonalization(tensors: Any, rank: int | None = None) -> Problem:
    """Minimise -sum_l sum_i A_l(x_i, x_i, x_i)^2 over orthonormal columns x_i.

    Args:
        tensors: One n x n x n tensor, or a sequence of them. Only their symmetric parts matter.
        rank: The number of columns. The default is n.
    """
    stack = _symmetrized("tensors", tensors, order=3, stacked=True)
    count, n = stack.shape[:2]
    rows = stack.reshape(count * n * n, n)

    def value_and_gradient(X: np.ndarray) -> tuple[float, np.ndarray]:
        images = np.einsum("lijr,jr->lir", (rows @ X).reshape(count, n, n, -1), X)
        return _diagonal_energy(images, X, order=3)

    return fused_problem(_stiefel(n, rank), value_and_gradient)


def eigenvalue(A: Any) -> Problem:
    """Minimise x'Ax / 2 over unit vectors.

    Args:
        A: An n x n matrix. Only its symmetric part matters.
    """
    A = _symmetrized("A", A, order=2)

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        image = A @ x
        return x @ image / 2, image

    return fused_problem(Sphere(len(A)), value_and_gradient)


def _diagonal_energy(images: np.ndarray, X: np.ndarray, order: int) -> tuple[float, np.ndarray]:
    """Cost and gradient, from each A_l contracted with x_i in all modes but one."""
    diagonals = np.einsum("lir,ir->lr", images, X)
    return -np.vdot(diagonals, diagonals), np.einsum("lir,lr->ir", images, -2 * order * diagonals)


def _stiefel(n: int, rank: int | None) -> Stiefel:
    rank = n if rank is None else checks.count("rank", rank, 1)
    if rank > n:
        raise ValueError(f"rank must be at most n = {n}, got {rank}")
    return Stiefel(n, rank, retraction="polar")


def _symmetrized(name: str, data: Any, order: int, stacked: bool = False) -> np.ndarray:
    array = checks.array(name, data, real=True)
    allowed = (order, order + 1) if stacked else (order,)
    if array.ndim not in allowed or len(set(array.shape[-order:])) != 1 or array.size == 0:
        wanted = " x ".join("n" * order) + (", or a sequence of such" if stacked else "")
        raise ValueError(f"{name} must have shape {wanted}, got {array.shape}")
    if stacked and array.ndim == order:
        array = array[None]
    array = (array + array.swapaxes(-1, -2)) / 2
    if order == 3:
        array = (array + array.swapaxes(-1, -3) + array.swapaxes(-2, -3)) / 3
    return np.ascontiguousarray(array)
