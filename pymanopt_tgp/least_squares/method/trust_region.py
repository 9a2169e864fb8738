"""The solver for small components: a trust region |D s| <= radius for each, by the SVD of J.

With J D^-1 = U S V' and q = U'r, the step is D s = -V S (S^2 + lambda)^-1 q. So one SVD serves
every lambda, and Newton's method on 1 / |D s| finds the one whose step is as long as the radius
(Moré, "The Levenberg-Marquardt algorithm: implementation and theory", 1978; Nocedal and Wright,
algorithm 4.3). Arrays have a leading axis for the components. One dense problem is a batch of one.
"""

import numpy as np

from pymanopt_tgp.least_squares.algebra.components import Components
from pymanopt_tgp.least_squares.algebra.spectra import Spectra, spectra_of
from pymanopt_tgp.least_squares.linearization.model import Model
from pymanopt_tgp.least_squares.method.solver import GOOD, POOR, Inverse, Solver
from pymanopt_tgp.support.flags import every, some

# The first radius is |D x|, but at least this share of |r|. At x = 0 it is |r|.
_LEAST_FIRST_RADIUS = 1e-3
# A step may be this many times as long as the radius.
_SLACK = 1.1


class TrustRegion(Solver):
    """Lambda follows from a radius, which shrinks after a poor step and grows after a good one."""

    def __init__(self, components: Components) -> None:
        self._components = components
        self.lacks_accuracy = np.zeros(components.count, bool)
        self.restart()

    def restart(self) -> None:
        self._is_restarted = True  # The next model sets the radii.

    def update(
        self, model: Model, D: np.ndarray, is_active: np.ndarray, negligible: np.ndarray
    ) -> np.ndarray:
        self._model = model
        self._D = D
        self._batches = self._decomposed(model.is_free, is_active)
        if self._is_restarted:
            self._radii = self._first_radii() * self._components.is_small
            self._is_restarted = False
        gains = np.zeros(self._components.count)
        for batch in self._batches:
            gains[batch.members] = _squares(batch.whitened(model.gradient)) / 2
        return gains

    def _first_radii(self) -> np.ndarray:
        model = self._model
        of_point = self._components.norms(self._D * model.coordinates.sizes * model.is_free)
        of_residuals = np.sqrt(self._components.dot_of_residuals(model.residuals, model.residuals))
        least = _LEAST_FIRST_RADIUS * of_residuals
        return np.where(of_point > 0, np.maximum(of_point, least), of_residuals)

    def _decomposed(self, is_free: np.ndarray, is_wanted: np.ndarray) -> list["_Batch"]:
        stacks = self._components.stacks
        if not every(is_wanted):
            stacks = [stack.only(is_wanted) for stack in stacks]
        return [
            _Batch(spectra_of(self._model, self._components, stack, is_free), self._D)
            for stack in stacks
            if len(stack.members)
        ]

    def inverse(self, is_free: np.ndarray, gradient: np.ndarray, is_wanted: np.ndarray) -> Inverse:
        batches = self._batches
        if is_free is not self._model.is_free:
            batches = self._decomposed(is_free, is_wanted)
        maps = [batch.step_maps(gradient, self._radii[batch.members]) for batch in batches]

        def inverse(vector: np.ndarray) -> np.ndarray:
            image = np.zeros(len(vector))
            for batch, step_maps in zip(batches, maps, strict=True):
                image[batch.columns] = _rows_times(batch.whitened(vector), step_maps)
            return image

        return inverse

    def adapt(self, ratios: np.ndarray, lengths: np.ndarray, is_judged: np.ndarray) -> None:
        is_judged = is_judged & self._components.is_small
        radii = self._radii
        is_poor = is_judged & (ratios < POOR)
        np.maximum(radii, 2 * lengths, out=radii, where=is_judged & (ratios > GOOD))
        if some(is_poor):
            used = np.where(lengths > 0, np.minimum(radii, lengths), radii)
            radii[is_poor] = (used * np.where(ratios > -1, 0.5, 0.25))[is_poor]

    def longest(self) -> np.ndarray:
        return 2 * self._radii


class _Batch:
    """The decompositions of one stack of components, and the steps that follow from them."""

    def __init__(self, spectra: Spectra, D: np.ndarray) -> None:
        self.members = spectra.stack.members
        self.columns = spectra.stack.columns
        self._spectra = spectra
        self._transposed_whitening = spectra.whitening.swapaxes(1, 2)
        self._D = D.take(self.columns)
        self._scaled_svds: dict[bytes, tuple] = {}

    def whitened(self, gradient: np.ndarray) -> np.ndarray:
        """q for each member, from the gradient of the whole problem."""
        return _rows_times(gradient.take(self.columns), self._transposed_whitening)

    def step_maps(self, gradient: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """For each member, the matrix that takes q to -s, with the lambda for this gradient."""
        undamped = self._spectra.whitening
        q = self.whitened(gradient)
        is_damped = ~(_squares(_rows_times(q, undamped) * self._D) <= (_SLACK * radii) ** 2)
        if not some(is_damped):
            return undamped
        U, S, unscaled_Vt = self._scaled_svd(is_damped)
        damping = damping_for(S, _rows_times(q[is_damped], U), radii[is_damped])
        maps = undamped.copy()
        maps[is_damped] = (U * (S / (S * S + damping[:, None]))[:, None]) @ unscaled_Vt
        return maps

    def _scaled_svd(self, is_chosen: np.ndarray) -> tuple:
        """U, S and V' D^-1 for the significant part of J D^-1, in the basis in which q is given."""
        key = is_chosen.tobytes()
        if key not in self._scaled_svds:
            spectra = self._spectra
            values = spectra.values[is_chosen]
            errors = spectra.errors[is_chosen]
            scales = np.where(errors > 0, 1 / self._D[is_chosen], 0.0)
            matrices = values[:, :, None] * spectra.vectors[is_chosen] * (errors * scales)[:, None]
            U, S, Vt = np.linalg.svd(matrices, full_matrices=False)
            self._scaled_svds[key] = U, S * (values > 0), Vt * scales[:, None]
        return self._scaled_svds[key]


def damping_for(S: np.ndarray, q: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """For each row, a lambda > 0 at which |S q / (S^2 + lambda)| is about the radius, or less."""
    squares = S * S
    weights = S * q / radii[:, None]
    damping = (np.abs(weights) - squares).max(axis=1, initial=1e-300)  # It is a lower bound.
    for _ in range(30):
        shifted = squares + damping[:, None]
        steps = weights / shifted
        lengths = np.sqrt(_squares(steps))
        is_long = lengths > _SLACK
        if not some(is_long):
            break
        rises = (lengths - 1) * lengths**2 / (steps * steps / shifted).sum(axis=1)
        damping = np.where(is_long, damping + rises, damping)
    return damping


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.add.reduce(rows * rows, axis=1)


def _rows_times(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Each row times its matrix."""
    if len(rows) == 1:  # For one fit, the overhead of a stacked product would be felt.
        return rows.dot(matrices[0])
    return (rows[:, None] @ matrices)[:, 0]
