"""Finite differences of the gradient, when some nodes move and all others stay, bit for bit.

A node whose gradient then does not change is not coupled to the moved ones. A move is not projected
back, so it leaves the manifold: by rounding only for blocks, and by about 1e-7 for rows of a frame.
"""

import functools

import numpy as np

from pymanopt_tgp.curvature.measured.nodes import FrameRows, Nodes, TangentBlocks
from pymanopt_tgp.evaluation.differences import ProbeFailed, difference_length, probed_gradient
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.box import BoxGeometry
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import flatten, unflatten
from pymanopt_tgp.support.domain import PROGRAMMING_ERRORS
from pymanopt_tgp.support.status import Halt

# A test of the pattern moves nodes this many times as far as a difference does. It asks only
# whether a gradient changes, so a truncation error does no harm, and weak couplings show better.
_FARTHER = 10.0


class Probes:
    """The differences at one iterate.

    Attributes:
        iterate: That iterate.
        basis: The moves of the nodes there, as the rows of a sparse matrix.
        parts: The point, by factor.
        gradients: The user's gradient there, by factor.
    """

    def __init__(
        self, objective: Objective, nodes: Nodes, current: Iterate, random: np.random.Generator
    ) -> None:
        self._objective = objective
        self._nodes = nodes
        self._random = random
        self.iterate = current
        self.parts = objective.geometry.split(current.point)
        self.basis = nodes.basis(self.parts)
        self._transposed = self.basis.T
        per_node = 4 / np.sqrt(nodes.count)
        scale = objective.lengths.difference_scale(current.point)
        self._step = per_node * difference_length(objective, scale, current.rounding_scale)
        self._last_bits = per_node * objective.eps * max(current.rounding_scale, scale)
        # The iterate does not store its unprojected gradient. That is computed again, at a point
        # shifted by rounding error, so that the user's function sees no iterate twice.
        self._point = flatten(self.parts)
        self._with_cost = True
        self._point = self._moved(self._uneven(self._last_bits))
        self.parts = list(unflatten(self._point, self.parts))
        self.gradients = arrays.copied(self._gradients(self._point))
        self._gradient = flatten(self.gradients)
        # A probe of a frame leaves the manifold, and the cost must get the chance to refuse it.
        stays_on_manifold = not any(isinstance(factor, FrameRows) for factor in nodes.factors)
        if stays_on_manifold and objective.backend.has_separate_gradient:
            self._with_cost = self._gradient_needs_cost()

    def _gradient_needs_cost(self) -> bool:
        """Whether the gradient gives another result, or raises, unless the cost is called first.

        No probe needs the value of the cost, so otherwise the probes can skip it.
        """
        self._with_cost = False
        try:
            alone = self._change(self._far_point)
        except Halt:
            raise
        except Exception:  # The gradient may have looked for a result that the cost stores.
            return True
        self._with_cost = True
        return not np.array_equal(alone, self._change(self._far_point))

    def _uneven(self, size: float) -> np.ndarray:
        """Weights for the moves, unequal so that the effects of two neighbours do not cancel."""
        return size * self._random.uniform(0.5, 1.5, len(self._nodes.of_move))

    def _vectors(self, weights: np.ndarray) -> list:
        return unflatten(self._transposed @ weights, self.parts)

    def _moved(self, weights: np.ndarray) -> np.ndarray:
        """The flat point to which these weights of the moves lead."""
        groups = zip(self._nodes.factors, self.parts, self._vectors(weights), strict=True)
        return self._point + flatten([factor.embed(X, vector) for factor, X, vector in groups])

    def _gradients(self, flat_point: np.ndarray) -> list:
        geometry = self._objective.geometry
        pairs = zip(self._nodes.factors, unflatten(flat_point, self.parts), strict=True)
        # A move can be longer than a narrow box is wide.
        point = geometry.join(
            [
                each.geometry.make_feasible(X, "A probe")
                if isinstance(each.geometry, BoxGeometry)
                else X
                for each, X in pairs
            ]
        )
        point = list(point) if isinstance(point, list) else point
        try:
            return geometry.split(probed_gradient(self._objective, point, self._with_cost))
        except (Halt, OSError, *PROGRAMMING_ERRORS):
            raise
        except Exception as error:
            # pymanopt never passes a point off the manifold, so a function may refuse one.
            if all(factor.has_linear_factor for factor in geometry.factors):
                raise
            raise ProbeFailed from error

    def _change(self, flat_point: np.ndarray) -> np.ndarray:
        change = flatten(self._gradients(flat_point))
        change -= self._gradient
        if not np.isfinite(change.dot(change)) and not np.isfinite(change).all():
            raise ProbeFailed
        return change

    @functools.cached_property
    def _far_point(self) -> np.ndarray:
        return self._moved(self._uneven(_FARTHER * self._step))

    @functools.cached_property
    def _noise(self) -> float:
        """Twice the largest change of the gradient when the point moves by rounding error."""
        return 2 * np.abs(self._change(self._moved(self._uneven(self._last_bits)))).max()

    def changed_entries(self, is_moved: np.ndarray) -> np.ndarray:
        """Which entries of the gradient change when the chosen entries of the point do."""
        noise = self._noise
        return np.abs(self._change(np.where(is_moved, self._far_point, self._point))) > noise

    def changed_nodes(self, is_moved: np.ndarray) -> np.ndarray:
        """Whose gradients change when the chosen nodes move. Their own count as changed."""
        changed = is_moved.copy()
        of_entry = self._nodes.of_entry
        if changed.any():
            changed[of_entry.compress(self.changed_entries(is_moved.take(of_entry)))] = True
        return changed

    def product(self, is_moved: np.ndarray) -> np.ndarray:
        """The sum of the Hessian's columns for the chosen moves, without the curvature term."""
        change = self._change(self._moved(self._step * is_moved))
        if not (self._objective.is_riemannian or self._objective.geometry.is_ambient):
            groups = zip(
                self._nodes.factors, self.parts, unflatten(change, self.parts), strict=True
            )
            change = flatten([factor.to_working(X, part) for factor, X, part in groups])
        return self.basis @ change / self._step

    def curvature_term(self, is_moved: np.ndarray) -> np.ndarray:
        """What the Weingarten map adds to `product` on blocks. It takes no evaluation."""
        groups = zip(
            self._nodes.factors,
            self.parts,
            self.gradients,
            self._vectors(1.0 * is_moved),
            strict=True,
        )
        terms = [
            factor.geometry.hessian(X, G)(vector, 0 * G)
            if isinstance(factor, TangentBlocks) and not self._objective.is_riemannian
            else 0 * vector
            for factor, X, G, vector in groups
        ]
        return self.basis @ flatten(terms)
