"""The damping of a sparse problem. Each lambda takes a factor, so lambda is set directly.

Each component has its own. The first step has the least lambda that the error of J allows. If it
fails, lambda jumps to 1e-4. From there it falls after a good step and rises after a poor one, and
faster with each such step in a row.

A factor is the largest part of a step's time, so it is kept for as long as its steps do well.
"""

import numpy as np

from pymanopt_tgp.least_squares.components import Components
from pymanopt_tgp.least_squares.damping import GOOD, POOR, Damping, Inverse
from pymanopt_tgp.least_squares.jacobians import SparseJacobian
from pymanopt_tgp.least_squares.model import Model
from pymanopt_tgp.least_squares.normal import NormalEquations

_FIRST = 1e-4
# The factors for the first good or poor step in a row. Each further one has twice the factor.
_FALL = 3.0
_RISE = 4.0
# Below this, J'J + lambda D^2 is indefinite by rounding.
_LEAST = 1e-14
# Along a free direction, the error e of J predicts a gain of about e^2 / (m lambda) of the cost,
# for m residuals. Lambda is large enough to keep that below this share.
_SPURIOUS_GAIN = 1e-9
# A factor is kept while the gain that it predicts falls to this share with each step.
_FAST = 0.3


class Marquardt(Damping):
    _model: Model

    def __init__(self, components: Components) -> None:
        self._components = components
        self._equations: NormalEquations | None = None
        self._inverse: Inverse | None = None
        self._least = np.full(components.count, _LEAST)
        self.restart()

    def restart(self) -> None:
        count = self._components.count
        self._damping = np.zeros(count)
        self._served = np.full(count, _FIRST)  # The latest that did well, other than the least.
        self._failed = np.zeros(count)  # That of the last step if it was poor, else 0.
        self._fall = np.full(count, _FALL)
        self._rise = np.full(count, _RISE)
        self._may_keep = False
        self._gains = np.zeros(count)

    def update(self, model: Model, scale: np.ndarray, negligible: np.ndarray) -> np.ndarray:
        may_keep = self._may_keep and np.array_equal(model.is_free, self._model.is_free)
        self._model = model
        self._scale = scale
        self._negligible = negligible
        self._gram: np.ndarray | None = None
        rows = self._components.sum_of_residuals(np.ones(len(model.residuals)))
        self._floor = np.maximum(model.accuracy**2 / _SPURIOUS_GAIN / rows, self._least)
        self._floor = np.minimum(self._floor, np.maximum(model.accuracy / 10, self._least))
        earlier = self._gains
        if may_keep and self._inverse:
            self.is_outdated = True
            self._gains = self._predicted(self._inverse)
            is_decisive = (self._gains > negligible) | ~self.is_damped
            if (is_decisive & (self._gains >= 0) & (self._gains <= _FAST * earlier)).all():
                return self._gains
        self.renew()
        self._refactor()
        return np.where(self.is_damped, np.inf, self._gains)

    def renew(self) -> None:
        self._inverse = None
        self.is_outdated = False

    def inverse(self, is_free: np.ndarray, gradient: np.ndarray) -> Inverse:
        inverse = self._inverse or self._refactor()
        return inverse if is_free is self._model.is_free else self._factor(is_free) or inverse

    def _predicted(self, inverse: Inverse) -> np.ndarray:
        gradient = self._model.gradient
        return self._components.dot(gradient, inverse(gradient)) / 2

    def _refactor(self) -> Inverse:
        """Make M. Where its step gains nothing, try a lower lambda that has not failed."""
        while True:
            self._damping = np.maximum(self._damping, self._floor)
            self.is_damped = self._damping > self._floor
            self._inverse = None  # This frees the old factor before the new one is made.
            self._inverse = self._factor(self._model.is_free)
            self._gains = self._predicted(self._inverse) if self._inverse else -self._floor
            is_indefinite = ~(self._gains >= 0) & (self._damping < 1)
            is_idle = self.is_damped & (self._gains <= self._negligible)
            is_too_high = is_idle & (self._damping > 100 * self._failed)
            if is_indefinite.any():
                self._least = np.where(is_indefinite, 100 * self._damping, self._least)
                self._floor = np.maximum(self._floor, self._least)
            elif is_too_high.any():
                between = np.sqrt(self._damping * self._failed)
                self._damping = np.where(is_too_high, between, self._damping)
            else:
                return self._inverse or np.zeros_like

    def _factor(self, is_free: np.ndarray) -> Inverse | None:
        model, jacobian = self._model, self._model.jacobian
        assert isinstance(jacobian, SparseJacobian)
        if self._equations is None or not self._equations.fits(jacobian):
            self._equations = NormalEquations(jacobian)
        gram = self._gram if is_free is model.is_free else None
        if gram is None:
            gram = self._equations.gram(jacobian if is_free.all() else jacobian.restricted(is_free))
        if is_free is model.is_free:
            self._gram = gram
        diagonal = self._components.spread(self._damping) * self._scale**2
        solve = self._equations.factor(gram, np.where(is_free, diagonal, 1.0))
        return solve and (lambda vector: solve(vector * is_free))

    def adapt(self, ratios: np.ndarray, lengths: np.ndarray, is_judged: np.ndarray) -> None:
        self._may_keep = self._components.count == 1 and bool(ratios[0] > GOOD)
        is_good = is_judged & (ratios > GOOD)
        is_poor = is_judged & ~(ratios >= POOR)
        damping = self._damping
        self._served = np.where(is_good & self.is_damped, damping, self._served)
        self._failed = np.where(is_poor, damping, np.where(is_judged, 0.0, self._failed))
        raised = np.maximum(damping * self._rise, np.where(self.is_damped, 0.0, self._served))
        self._damping = np.where(is_poor, raised, np.where(is_good, damping / self._fall, damping))
        self._fall = np.where(is_good, 2 * self._fall, np.where(is_judged, _FALL, self._fall))
        self._rise = np.where(is_poor, 2 * self._rise, np.where(is_judged, _RISE, self._rise))
        if is_poor.any():
            self.renew()
