"""The damping of a sparse problem. Each lambda takes a factorization, so it is set directly.

Each component, which is a part of the problem that shares no term with the rest, has its own. The
first step is undamped. If it fails, lambda jumps to 1e-4. From there it falls after a good step
and rises after a poor one.

In a connected problem, a factorization is kept for as long as its steps do well, and D holds the
current norms of J's columns, as in Ceres. Independent fits are treated more like dense problems: D
holds the largest norms so far, and lambda also rises if |D s| is well above both |D x| and twice
the length of the last step.

The error of J and rounding need some damping in any case: the "floor" times the current squared
norms. A step counts as undamped if lambda D^2 is no more than that.
"""

import numpy as np

from pymanopt_tgp.least_squares.algebra.components import Components
from pymanopt_tgp.least_squares.algebra.nodes import Graph
from pymanopt_tgp.least_squares.algebra.normal import NormalEquations
from pymanopt_tgp.least_squares.linearization.jacobians import SparseJacobian
from pymanopt_tgp.least_squares.linearization.model import Model
from pymanopt_tgp.least_squares.method.damping import GOOD, POOR, Damping, Inverse, Remaining
from pymanopt_tgp.support.flags import every, some

_FIRST = 1e-4
# Lambda is divided by `_FALL` after a good step, and multiplied by `_RISE` after a poor one. Both
# grow with each such step in a row, but `_FALL` only while the ratio of the actual to the predicted
# gain is above `_EXACT`, since a fast fall leads bundle adjustments into higher minima.
_FALL = 3.0
_RISE = 4.0
_EXACT = 0.98
# The floor that rounding needs at first. It rises if a factorization turns out indefinite.
_ROUNDING_FLOOR = 1e-14
# Along a free direction, the error e of J predicts a gain of about e^2 / (m lambda) of the cost,
# for m residuals. The floor keeps that below this share, but is at most e / 10.
_SPURIOUS_GAIN = 1e-10
# A factorization is kept while the gain that it predicts falls to this share with each step.
_FAST = 0.3
# A step by the pairs may be this many times as long as the last step.
_LONGER = 2.0
# A step is long if it gains this share of the cost.
_LONG = 1e-2
# The most factorizations for one step, and the most of those that are made to shorten it.
_MOST_ATTEMPTS = 20
_SHORTENINGS = 5


class Marquardt(Damping):
    """Lambda, and the factor of J'J + lambda D^2.

    Args:
        components: The components.
        rows: The number of each one's residuals.
        graph: The graph of J'J, if it is known already.
    """

    _model: Model

    def __init__(self, components: Components, rows: np.ndarray, graph: Graph | None) -> None:
        self._rows = rows
        self._graph = graph
        self._components = components
        self._is_many = components.count > 1
        self.keeps_largest_norms = self._is_many
        self._last_lengths = np.zeros(components.count)
        self._equations: NormalEquations | None = None
        self._inverse: Inverse | None = None
        self._rounding_floor = np.full(components.count, _ROUNDING_FLOOR)
        self.restart()

    def restart(self) -> None:
        count = self._components.count
        self._damping = np.zeros(count)
        self._served = np.full(count, _FIRST)  # The latest damped lambda that did well.
        self._failed = np.zeros(count)  # The last lambda if its step was poor, else 0.
        self._fall = np.full(count, _FALL)
        self._rise = np.full(count, _RISE)
        self._may_keep = False
        self._gains = np.zeros(count)

    def update(self, model: Model, D: np.ndarray, negligible: np.ndarray) -> Remaining:
        may_keep = self._may_keep and every(model.is_free == self._model.is_free)
        self._model = model
        self._D = D
        self._negligible = negligible
        self._gram: np.ndarray | None = None
        for_error = np.minimum(model.accuracy**2 / _SPURIOUS_GAIN / self._rows, model.accuracy / 10)
        self._floor = np.maximum(for_error, self._rounding_floor)
        earlier = self._gains
        if may_keep and self._inverse:
            self.is_outdated = True
            self._gains = self._predicted(self._inverse)
            if self._still_serves(self._inverse, float(earlier[0])):
                return Remaining(self._gains, self._is_damped)
        self.renew()
        self._refactor()
        return Remaining(self._gains, self._is_damped)

    def _still_serves(self, inverse: Inverse, earlier_gain: float) -> bool:
        """Whether an old M of a connected problem may end the run, or gives a good step by J."""
        gain = float(self._gains[0])
        if not 0 <= gain <= _FAST * earlier_gain:
            return False
        if gain <= self._negligible[0]:
            return not self._is_damped[0]
        image = self._model.jacobian.times(inverse(self._model.gradient))
        return 2 * gain - image.dot(image) / 2 > GOOD * gain

    def renew(self) -> None:
        self._inverse = None
        self.is_outdated = False

    def inverse(self, is_free: np.ndarray, gradient: np.ndarray) -> Inverse:
        inverse = self._inverse or self._refactor()
        if is_free is self._model.is_free:
            return inverse
        return self._factor(is_free) or inverse

    def _predicted(self, inverse: Inverse) -> np.ndarray:
        """The gain g'Mg / 2 of each component."""
        gradient = self._model.gradient
        return self._components.dot(gradient, inverse(gradient)) / 2

    def _refactor(self) -> Inverse:
        """Make M, and change lambda until its step is worth a trial."""
        for attempt in range(_MOST_ATTEMPTS):
            lowest = self._floor / self._stretch()
            self._damping = np.maximum(self._damping, lowest)
            self._is_damped = self._damping > lowest
            self._inverse = None  # This frees the old factor before the new one is made.
            inverse = self._factor(self._model.is_free)
            self._inverse = inverse
            self._gains = self._predicted(inverse) if inverse else -self._floor  # Uphill.
            if self._raise_if_indefinite() or inverse is None:
                continue
            may_shorten = self._is_many and attempt < _SHORTENINGS
            if may_shorten and self._raise_to_shorten(inverse):
                continue
            if not self._lower_if_idle():
                break
        found = self._inverse or np.zeros_like  # With M = 0, the run is stuck.
        self.is_limited_by_accuracy = self._is_held_by_floor(found)
        return found

    def _stretch(self) -> np.ndarray | float:
        """A bound on (D / norms)^2 in each component."""
        if not self.keeps_largest_norms:
            return 1.0
        excess = np.where(self._model.is_free, self._D / self._model.norms - 1, 0.0)
        return (1 + np.sqrt(self._components.dot(excess, excess))) ** 2

    def _raise_if_indefinite(self) -> bool:
        """Raise the floor where rounding has turned the step uphill. False if nowhere."""
        is_indefinite = ~(self._gains >= 0) & (self._floor < 1)
        self._rounding_floor = np.where(is_indefinite, 100 * self._floor, self._rounding_floor)
        self._floor = np.maximum(self._floor, self._rounding_floor)
        return some(is_indefinite)

    def _lower_if_idle(self) -> bool:
        """Lower lambda where a damped step would gain nothing. False if nowhere.

        It goes to the geometric mean with the last lambda if that failed, and else to the floor.
        """
        is_idle = self._is_damped & (self._gains <= self._negligible)
        is_too_high = is_idle & (self._damping > 100 * self._failed)
        self._damping = np.where(is_too_high, np.sqrt(self._damping * self._failed), self._damping)
        return some(is_too_high)

    def _factor(self, is_free: np.ndarray) -> Inverse | None:
        """Make M on these coordinates, for the present lambda. None if the factor fails."""
        model = self._model
        jacobian = model.jacobian
        assert isinstance(jacobian, SparseJacobian)
        if self._graph is None or not self._graph.fits(jacobian.groups):
            self._graph = Graph(jacobian.groups, jacobian.shape[1])
        if self._equations is None or self._equations.graph is not self._graph:
            self._equations = NormalEquations(self._graph)
        gram = self._gram if is_free is model.is_free else None
        if gram is None:
            gram = self._equations.gram(
                jacobian if every(is_free) else jacobian.restricted(is_free)
            )
        if is_free is model.is_free:
            self._gram = gram
        spread = self._components.spread
        least = spread(self._floor) * model.norms**2
        diagonal = np.maximum(spread(self._damping) * self._D**2, least)
        solve = self._equations.factor(gram, np.where(is_free, diagonal, 1.0))
        if solve is None:
            return None
        known: list[np.ndarray] = []

        def inverse(vector: np.ndarray) -> np.ndarray:
            if not (known and known[0] is vector):  # The gradient is asked for twice.
                known[:] = vector, solve(vector * is_free)
            return known[1]

        return inverse

    def _is_held_by_floor(self, inverse: Inverse) -> np.ndarray:
        """Whether the floor's term is most of the predicted gain, and is no spurious one."""
        step = self._model.norms * inverse(self._model.gradient)
        by_floor = self._floor * self._components.dot(step, step) / 2
        return by_floor > np.maximum(self._gains / 2, self._negligible / 10)

    def allows(self, lengths: np.ndarray) -> np.ndarray:
        """A long step is right where damping holds M back. Else it follows a free direction."""
        is_held_back = self._is_damped | self.is_limited_by_accuracy
        return np.where(is_held_back, np.isfinite(lengths), lengths <= _LONGER * self._last_lengths)

    def wants_correction(self, ratios: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Correct a step that falls short, and a long undamped one, which often saves a Jacobian.

        A step from an old factorization is not corrected, since that is the likely fault.
        """
        if self.is_outdated:
            return np.zeros(len(ratios), bool)
        return (ratios < GOOD) | ((shares > _LONG) & ~self._is_damped)

    def _raise_to_shorten(self, inverse: Inverse) -> bool:
        """Raise lambda by a step of Newton's method where |D s| is too long. False if nowhere."""
        dot = self._components.dot
        D = self._D
        sizes = D * self._model.coordinates.sizes
        step = D * inverse(self._model.gradient)
        longest = np.maximum(np.sqrt(dot(sizes, sizes)), 2 * self._last_lengths)
        squares = dot(step, step)
        is_long = (squares > (1.5 * longest) ** 2) & (longest > 0)
        if not some(is_long):
            return False
        rise = (np.sqrt(squares) / longest - 1) * squares / dot(D * step, inverse(D * step))
        self._damping = np.where(is_long & (rise > 0), self._damping + rise, self._damping)
        return True

    def adapt(self, ratios: np.ndarray, lengths: np.ndarray, is_judged: np.ndarray) -> None:
        self._may_keep = not self._is_many and bool(ratios[0] > GOOD)
        self._last_lengths = np.where(ratios > POOR, lengths, self._last_lengths)
        is_good = is_judged & (ratios > GOOD)
        is_poor = is_judged & ~(ratios >= POOR)
        damping = self._damping
        self._served = np.where(is_good & self._is_damped, damping, self._served)
        self._failed = np.where(is_poor, damping, np.where(is_judged, 0.0, self._failed))
        raised = np.maximum(damping * self._rise, np.where(self._is_damped, 0.0, self._served))
        self._damping = np.where(is_poor, raised, np.where(is_good, damping / self._fall, damping))
        self._fall = np.where(
            is_good & (ratios > _EXACT), 3 * self._fall, np.where(is_judged, _FALL, self._fall)
        )
        self._rise = np.where(is_poor, 2 * self._rise, np.where(is_judged, _RISE, self._rise))
        if some(is_poor):
            self.renew()
