"""Pose graphs, generated or read from a g2o file, and rotation averaging on them."""

import gzip
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse
from pymanopt import manifolds
from scipy.sparse.linalg import splu
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from benchmarks.problems.families import Instance
from pymanopt_tgp import Terms, least_squares_problem


class Graph(NamedTuple):
    """Edge e says that pose j[e], seen from pose i[e], has rotation R[e] and position t[e]."""

    i: np.ndarray
    j: np.ndarray
    R: np.ndarray
    t: np.ndarray
    kappa: np.ndarray
    tau: np.ndarray

    @property
    def sizes(self):
        return max(self.i.max(), self.j.max()) + 1, self.t.shape[1]


def turns(vectors):
    """Rotations from angles, shape (n, 1), or from rotation vectors, shape (n, 3)."""
    if vectors.shape[1] == 3:
        return Rotation.from_rotvec(vectors).as_matrix()
    cosine, sine = np.cos(vectors[:, 0]), np.sin(vectors[:, 0])
    return np.moveaxis(np.array([[cosine, -sine], [sine, cosine]]), -1, 0)


def read_g2o(path):
    """The EDGE_SE2 or EDGE_SE3:QUAT lines of a file, which may be gzipped."""
    with (gzip.open if Path(path).suffix == ".gz" else open)(
        path, "rt", encoding="utf-8-sig"
    ) as file:
        lines = [line.split() for line in file]
    for tag, d in (("EDGE_SE2", 2), ("EDGE_SE3:QUAT", 3)):
        if rows := [line[1:] for line in lines if line[:1] == [tag]]:
            return _graph_from(np.array(rows, float), d)
    raise ValueError(f"{path} has no EDGE_SE2 or EDGE_SE3:QUAT line")


def _graph_from(rows, d):
    size = 3 * (d - 1)
    information = np.zeros((len(rows), size, size))
    upper = np.triu_indices(size)
    information[:, upper[0], upper[1]] = rows[:, -len(upper[0]) :]
    information[:, upper[1], upper[0]] = rows[:, -len(upper[0]) :]

    def spread(block):
        return np.trace(np.linalg.inv(block), axis1=1, axis2=2)

    R = turns(rows[:, 4:5]) if d == 2 else Rotation.from_quat(rows[:, 5:9]).as_matrix()
    kappa = information[:, 2, 2] if d == 2 else 1.5 / spread(information[:, 3:, 3:])
    i, j = np.unique(rows[:, :2], return_inverse=True)[1].reshape(-1, 2).T
    return Graph(i, j, R, rows[:, 2 : 2 + d], kappa, d / spread(information[:, :d, :d]))


def wander(rng, count, d, loops, noise=0.02):
    """A robot's odometry as it roams a box, and `loops` sightings of places that it has been to."""
    angles = 1 if d == 2 else 3
    side = (4 * count) ** (1 / d) / 2
    R, t = [np.eye(d)], [np.zeros(d)]
    for turn in turns(0.3 * rng.standard_normal((count - 1, angles))):
        heading = R[-1] @ turn
        while np.abs(t[-1] + heading[:, 0]).max() > side:
            heading = heading @ turns(rng.standard_normal((1, angles)))[0]
        R.append(heading)
        t.append(t[-1] + heading[:, 0])
    R, t = np.array(R), np.array(t)
    near = cKDTree(t).query_pairs(2.0, output_type="ndarray")
    near = rng.permutation(np.unique(near[near[:, 1] - near[:, 0] > 5], axis=0))[:loops]
    i, j = np.concatenate([np.arange(count - 1)[:, None] + np.arange(2), near]).T
    seen = R[i].swapaxes(1, 2)
    moves = np.einsum("eab,eb->ea", seen, t[j] - t[i]) + 5 * noise * rng.standard_normal(
        (len(i), d)
    )
    rotations = seen @ R[j] @ turns(noise * rng.standard_normal((len(i), angles)))
    ones = np.ones(len(i))
    return Graph(i, j, rotations, moves, ones / (2 * noise**2), ones / (5 * noise) ** 2)


def residual_matrices(graph):
    """The weighted residuals of rotations and of positions, from the R_i' stacked over the t_i."""
    (n, d), edges = graph.sizes, np.arange(len(graph.i))

    def blocks(values, columns, width):
        layout = values, columns, np.arange(len(edges) + 1)
        return scipy.sparse.bsr_array(layout, shape=(len(edges) * values.shape[1], width)).tocsr()

    kappa, tau = np.sqrt(graph.kappa)[:, None, None], np.sqrt(graph.tau)[:, None, None]
    turning = blocks(kappa * np.eye(d), graph.j, n * d)
    turning -= blocks(kappa * graph.R.swapaxes(1, 2), graph.i, n * d)
    levers = blocks(-tau * graph.t[:, None, :], graph.i, n * d)
    return turning, levers, blocks(tau, graph.j, n) - blocks(tau, graph.i, n)


def stacked(R):
    return R.swapaxes(1, 2).reshape(-1, R.shape[1])


def unstacked(rows):
    return rows.reshape(-1, rows.shape[1], rows.shape[1]).swapaxes(1, 2)


def chordal_start(graph):
    """Linear least squares for the rotations with R_0 = I, projected, then for the positions."""
    d, (turning, levers, moving) = graph.sizes[1], residual_matrices(graph)

    def least_squares(A, b):
        return splu(scipy.sparse.csc_matrix(A.T @ A)).solve(A.T @ b)

    rest = least_squares(turning[:, d:], -turning[:, :d].toarray())
    left, _, right = np.linalg.svd(unstacked(np.vstack([np.eye(d), rest])))
    left[..., -1] *= np.linalg.det(left @ right)[:, None]
    R = left @ right
    return [R, np.vstack([np.zeros(d), least_squares(moving[:, 1:], -(levers @ stacked(R)))])]


def pose_graph(graph):
    """The sum of kappa |R_j - R_i R_ij|^2 + tau |t_j - t_i - R_i t_ij|^2 over the edges."""
    (n, d), (turning, levers, moving) = graph.sizes, residual_matrices(graph)
    A = scipy.sparse.bmat([[turning, None], [levers, moving]], "csr")
    hessian = (2 * A.T @ A).tocsr()

    def cost(R, t):
        residual = A @ np.vstack([stacked(R), t])
        return np.vdot(residual, residual)

    def gradient(R, t):
        image = hessian @ np.vstack([stacked(R), t])
        return unstacked(image[: n * d]), image[n * d :]

    def manifold(variant):
        # On a product with SO(d), pymanopt's Hessian is wrong. On Stiefel(d, d) it is right.
        rotations = manifolds.SpecialOrthogonalGroup(d, k=n)
        if variant != "rotations":
            rotations = manifolds.Stiefel(d, d, k=n, retraction=variant)
        return manifolds.Product([rotations, manifolds.Euclidean(n, d)])

    return Instance(
        manifold,
        cost,
        gradient,
        lambda R, t, V, v: gradient(V, v),
        retractions=("rotations", "qr", "polar"),
        start=chordal_start(graph),
    )


def pose_terms(graph, anchored_at=None):
    """Half of `pose_graph`'s cost, with a term for each edge. A prior may hold the first pose.

    As in GTSAM, an edge's residuals are in the frame of its first pose.
    """
    (n, d), i, j = graph.sizes, graph.i, graph.j
    measured = np.concatenate([graph.R, graph.t[:, :, None]], axis=2)
    weights = np.sqrt(np.column_stack([*[graph.kappa] * d, graph.tau]))[:, None].repeat(d, axis=1)

    def between(Ri, ti, Rj, tj):
        errors = Ri.swapaxes(1, 2) @ np.concatenate([Rj, (tj - ti)[:, :, None]], axis=2)
        errors -= measured
        errors *= weights
        return errors

    poses = manifolds.Product([manifolds.SpecialOrthogonalGroup(d, k=n), manifolds.Euclidean(n, d)])
    terms = [Terms(between, lambda R, t: (R[i], t[i], R[j], t[j]))]
    if anchored_at:
        R0, t0 = (part[:1] for part in anchored_at)
        terms.append(Terms(lambda R: 1e4 * (R - R0), lambda R, t: R[:1]))
        terms.append(Terms(lambda t: 1e4 * (t - t0), lambda R, t: t[:1]))
    return least_squares_problem(poses, terms)


def rotation_averaging(graph):
    """The rotations' part of the pose graph's cost."""
    (n, d), (A, _, _) = graph.sizes, residual_matrices(graph)
    hessian = (2 * A.T @ A).tocsr()
    # The chordal start would be the answer already, so it is disturbed.
    disturbance = 0.1 * np.random.default_rng(0).standard_normal((n, 1 if d == 2 else 3))
    return Instance(
        lambda retraction: manifolds.SpecialOrthogonalGroup(d, k=n, retraction=retraction),
        lambda R: np.sum((A @ stacked(R)) ** 2),
        lambda R: unstacked(hessian @ stacked(R)),
        lambda R, V: unstacked(hessian @ stacked(V)),
        retractions=("qr", "polar"),
        start=chordal_start(graph)[0] @ turns(disturbance),
    )
