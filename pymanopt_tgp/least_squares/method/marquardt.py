"""The solver for large components: a sparse factor of J'J + lambda D^2.

Each lambda takes a factorization, so it is set directly, as by Marquardt. It falls after a good
step, and rises after a poor one. It starts at 0, since from a good start, as of most pose graphs, a
few undamped steps end the run. If the first step is poor, lambda starts from the usual 1e-4.

The error of J and rounding need some damping in any case: the "floor" times the squared norms of
J's columns. A step with no more than that counts as undamped, and its lambda is 0.

After a good undamped step, the factor serves the next model too if it shows that the run has
converged, or still gives a good step. It does not if the floor holds steps back.
"""

import numpy as np

from pymanopt_tgp.least_squares.algebra.components import Components
from pymanopt_tgp.least_squares.algebra.nodes import Graph
from pymanopt_tgp.least_squares.algebra.normal import NormalEquations
from pymanopt_tgp.least_squares.linearization.jacobians import SparseJacobian
from pymanopt_tgp.least_squares.linearization.model import Model
from pymanopt_tgp.least_squares.method.solver import GOOD, POOR, Inverse, Solver
from pymanopt_tgp.support.flags import every, some

_USUAL_START = 1e-4
# Lambda is divided by `_FALL` after a good step. After a poor one it is multiplied by `_RISE`,
# which doubles with each poor step in a row, as in Nielsen's rule.
_FALL = 3.0
_RISE = 4.0
# An earlier factor is kept while the new J bears out the gain that it predicts, to this share.
_AGREEMENT = 0.05
# The floor that rounding needs at first. It rises if a factorization turns out indefinite.
_ROUNDING_FLOOR = 1e-14
# Along a free direction, the error e of J predicts a gain of about e^2 / (m lambda) of the cost,
# for m residuals. The floor keeps that below this share, but is at most e / 10.
_SPURIOUS_GAIN = 1e-10


class Marquardt(Solver):
    """Lambda for each large component, and one factor for all of them.

    Args:
        components: The components.
        graph: The graph of J'J, if it is known already.
    """

    _model: Model
    # The M of the latest factor, and the same without its free directions, for later models.
    _factored: Inverse
    _reusable: Inverse

    def __init__(self, components: Components, graph: Graph | None) -> None:
        self._components = components
        self._is_large = ~components.is_small
        self._graph = graph
        self._equations: NormalEquations | None = None
        self._rounding_floor = np.full(components.count, _ROUNDING_FLOOR)
        self._last_lengths = np.zeros(components.count)
        self._is_first = True
        self.lacks_accuracy = np.zeros(components.count, bool)
        self.restart()

    @property
    def is_unlimited(self) -> np.ndarray:
        return self._is_large & (self._damping == 0)

    def restart(self) -> None:
        self._damping = np.zeros(self._components.count)
        self._rise = np.full(self._components.count, _RISE)
        self._inverse: Inverse | None = None
        self._may_reuse = False

    def update(
        self, model: Model, D: np.ndarray, is_active: np.ndarray, negligible: np.ndarray
    ) -> np.ndarray:
        may_reuse = self._may_reuse and every(model.is_free == self._model.is_free)
        self._model = model
        self._D = D
        self._gram: np.ndarray | None = None
        error = model.least_error
        for_error = error**2 / _SPURIOUS_GAIN / np.maximum(self._components.observations, 1)
        self._floor = np.maximum(np.minimum(for_error, error / 10), self._rounding_floor)
        if may_reuse and self._reuse(negligible):
            return self._gains
        self._refactor()
        is_idle = (self._damping > 0) & (self._gains <= negligible)
        if some(is_idle):
            self._damping[is_idle] = 0.0
            self._refactor()
        step = model.norms * self._current()(model.gradient)
        by_floor = self._floor * self._components.dot(step, step) / 2
        self.lacks_accuracy = by_floor > np.maximum(self._gains / 2, negligible / 10)
        return self._gains

    def _reuse(self, negligible: np.ndarray) -> bool:
        """Take M from the earlier factor, if the new J bears it out. Returns whether it does."""
        whole = self._factored(self._model.gradient)
        self._inverse = self._reusable
        self._gains = gains = self._predicted(self._inverse)
        step = self._inverse(self._model.gradient)
        # What is left out must be a free direction, and not one that the data determine weakly.
        left_out = whole - step
        slopes = self._components.dot(self._model.gradient, left_out)
        if some(slopes**2 / 2 > np.maximum(2 * gains, negligible) * self._curvatures(left_out)):
            return False
        if every(np.abs(gains) <= negligible):
            return True
        by_model = 2 * gains - self._curvatures(step) / 2
        return every(np.abs(by_model - gains) <= _AGREEMENT * gains)

    def _curvatures(self, step: np.ndarray) -> np.ndarray:
        """|J step|^2 for each component."""
        image = self._model.jacobian.times(step)
        return self._components.dot_of_residuals(image, image)

    def inverse(self, is_free: np.ndarray, gradient: np.ndarray, is_wanted: np.ndarray) -> Inverse:
        inverse = self._current()
        if is_free is self._model.is_free:
            return inverse
        return self._factor(is_free) or inverse

    def _current(self) -> Inverse:
        return self._inverse or self._refactor()

    def _predicted(self, inverse: Inverse) -> np.ndarray:
        """The gain g'Mg / 2 of each component."""
        gradient = self._model.gradient
        return self._components.dot(gradient, inverse(gradient)) / 2

    def _refactor(self) -> Inverse:
        """Make M. Where rounding turns its step uphill, the floor rises."""
        while True:
            # This frees the old factor before the new one is made.
            self._inverse = self._factored = self._reusable = np.zeros_like
            inverse = self._factor(self._model.is_free)
            self._gains = self._predicted(inverse) if inverse else -self._floor
            is_uphill = self._is_large & ~(self._gains >= 0) & (self._floor < 1)
            if not some(is_uphill):
                self._inverse = self._factored = inverse or np.zeros_like  # With 0, the run stalls.
                self._reusable = _without_free_directions(self._factored, self._floor_diagonal())
                return self._inverse
            del inverse
            self._rounding_floor = np.where(is_uphill, 100 * self._floor, self._rounding_floor)
            self._floor = np.maximum(self._floor, self._rounding_floor)

    def _factor(self, is_free: np.ndarray) -> Inverse | None:
        """Make M on these coordinates, for the present lambda. None if the factor fails."""
        model = self._model
        spread = self._components.spread
        jacobian = model.jacobian
        assert isinstance(jacobian, SparseJacobian)
        if self._graph is None or not self._graph.fits(jacobian.groups):
            self._graph = Graph(jacobian.groups, jacobian.shape[1])
        if self._equations is None or self._equations.graph is not self._graph:
            self._equations = NormalEquations(self._graph)
        is_own = is_free & spread(self._is_large)
        gram = self._gram if is_free is model.is_free else None
        if gram is None:
            gram = self._equations.gram(jacobian if every(is_own) else jacobian.restricted(is_own))
        if is_free is model.is_free:
            self._gram = gram
        diagonal = np.maximum(spread(self._damping) * self._D**2, self._floor_diagonal())
        solve = self._equations.factor(gram, np.where(is_own, diagonal, 1.0))
        return solve and _with_memory(lambda vector: solve(vector * is_own))

    def _floor_diagonal(self) -> np.ndarray:
        return self._components.spread(self._floor) * self._model.norms**2

    def adapt(self, ratios: np.ndarray, lengths: np.ndarray, is_judged: np.ndarray) -> None:
        is_judged = is_judged & self._is_large
        is_poor = is_judged & (ratios < POOR)
        is_good = is_judged & (ratios > GOOD)
        # The curvature along an undamped step is the lambda that would about halve it.
        halving = np.nan_to_num(2 * self._gains / lengths**2).clip(0, 1)
        first = _USUAL_START if self._is_first else halving
        raised = np.where(self._damping > 0, self._damping * self._rise, first)
        lowered = np.where(is_good, self._damping / _FALL, self._damping)
        is_undamped = self._damping == 0
        self._may_reuse = every(is_undamped & ~self.lacks_accuracy & (is_good == is_judged))
        self._damping = np.where(is_poor, raised, lowered)
        self._rise = np.where(is_poor, 2 * self._rise, np.where(is_judged, _RISE, self._rise))
        stretches = np.maximum(ratios, 1)  # A step stretched t times has about the ratio t.
        self._last_lengths = np.where(ratios > POOR, stretches * lengths, self._last_lengths)
        self._is_first = False
        if some(is_poor):
            self._inverse = None

    def longest(self) -> np.ndarray:
        """An undamped step that is far longer than the last would follow a free direction."""
        is_held_back = (self._damping > 0) | self.lacks_accuracy
        return np.where(self._is_large, np.where(is_held_back, np.inf, 2 * self._last_lengths), 0.0)


def _without_free_directions(inverse: Inverse, floor: np.ndarray) -> Inverse:
    """M J'J M = M (I - floor M). It is zero where J is, and about M where J'J is above the floor.

    M is huge along a free direction, such as a turn of a whole pose graph. The gradient at the same
    point has no part along it. A later gradient has, since that direction changes with the point.
    """
    return _with_memory(lambda vector: inverse(vector - floor * inverse(vector)))


def _with_memory(solve: Inverse) -> Inverse:
    """It keeps its last result, since the gradient is asked for more than once."""
    known: list[np.ndarray] = []

    def inverse(vector: np.ndarray) -> np.ndarray:
        if not (known and known[0] is vector):
            known[:] = vector, solve(vector)
        return known[1]

    return inverse
