"""The step s = -M g of each component, with M = (J'J + lambda D^2)^-1 and the gradient g = J'r.

D holds the norms of J's columns, so that steps do not depend on the units of the unknowns. It keeps
an earlier norm that was larger, or an unknown whose effect fades would take ever longer steps.
Small and large components get lambda and M from different solvers. A step is "refined" if `Pairs`
or `Secants` add the curvature that J'J lacks. A step that would cross a bound is solved again, with
the coordinates that cross fixed on the bound.
"""

from typing import NamedTuple

import numpy as np

from pymanopt_tgp.least_squares.algebra.components import Components
from pymanopt_tgp.least_squares.linearization.linearizer import Linearizer
from pymanopt_tgp.least_squares.linearization.model import Model
from pymanopt_tgp.least_squares.method.limits import Limits
from pymanopt_tgp.least_squares.method.marquardt import Marquardt
from pymanopt_tgp.least_squares.method.pairs import Pairs
from pymanopt_tgp.least_squares.method.secants import Secants
from pymanopt_tgp.least_squares.method.solver import POOR, Inverse, Solver
from pymanopt_tgp.least_squares.method.trust_region import TrustRegion
from pymanopt_tgp.support.flags import every, some

# A column that is zero at the start gets this share of what is typical for its component in D, much
# as in MINPACK. Otherwise its first faint effect could throw its unknown arbitrarily far.
_SCALE_OF_ZERO = 1e-2
# In a large component, earlier norms count this much less with each model. The far points of a
# bundle adjustment need that, since their columns must shrink by many decades.
_FADING = 0.5
# How often a step is solved again for the bounds. What crosses them after that is clipped.
_BOUND_ROUNDS = 4
# A correction is trusted up to this share of the length of its step.
_LONGEST_CORRECTION = 0.75
# A step is stretched by at most this factor.
_LONGEST_STRETCH = 100.0
# A step is slow if it gains less than this share of the cost. Curvature is learnt from such steps.
_SLOW = 0.2
# A slow, undamped step of a large component with a ratio above `_HIGH_RATIO` shows that J'J
# overstates some curvature. In the directions where it is far too high, steps hardly move and the
# model predicts far too little gain. So the gain that is left then counts `_MARGIN` times.
_HIGH_RATIO = 1.02
_MARGIN = 10.0


class Proposal(NamedTuple):
    """A step in coordinates, the gain that it predicts in each component, and the M behind it.

    A step `is_unlimited` in a large component whose lambda is 0.
    """

    step: np.ndarray
    gains: np.ndarray
    inverse: Inverse
    is_unlimited: np.ndarray


class Steps:
    """Proposes the steps of one run. `update` gives it each new model.

    Args:
        linearizer: It knows the components, which are the parts of the problem that share no term.
        model: The model at the start.

    Attributes:
        D: The diagonal of D.
        limits: The limits on steps.
    """

    def __init__(self, linearizer: Linearizer, model: Model) -> None:
        self._components = components = linearizer.components
        self._solvers: list[Solver] = []
        if some(components.is_small):
            self._solvers.append(TrustRegion(components))
        if not every(components.is_small):
            self._solvers.append(Marquardt(components, linearizer.graph))
        self._fading = components.spread(np.where(components.is_small, 1.0, _FADING))
        self.D = _first_scales(model, components, linearizer.extents())
        self.limits = Limits(components)
        self._pairs = Pairs(components)
        self._secants = Secants(components)
        is_made_of_terms = linearizer.graph is not None
        has_robust_loss = model.weights is not None
        self._has_secants = is_made_of_terms and not has_robust_loss
        self._is_overstated = np.zeros(components.count, bool)
        self._proposal: Proposal | None = None  # The next one, if `update` has needed it.

    def update(self, model: Model, is_active: np.ndarray, negligible: np.ndarray) -> np.ndarray:
        """Go on to a new model. Returns the gain that is left in each active component."""
        self._model = model
        self.D = np.maximum(self._fading * self.D, model.norms)
        gains = _total(
            [each.update(model, self.D, is_active, negligible) for each in self._solvers]
        )
        self._proposal = None
        if not some(self._is_overstated):
            return gains
        self._proposal = self.propose(is_active)
        raised = _MARGIN * np.maximum(gains, self._proposal.gains)
        return np.where(self._is_overstated, raised, gains)

    @property
    def lacks_accuracy(self) -> np.ndarray:
        """For each component, whether the error of J holds its steps back."""
        return _total([solver.lacks_accuracy for solver in self._solvers])

    def restart(self) -> None:
        """Forget the steps that failed, since their Jacobian may have been the cause."""
        self._drop_curvature(True)
        for solver in self._solvers:
            solver.restart()

    @property
    def _is_unlimited(self) -> np.ndarray:
        return _total([solver.is_unlimited for solver in self._solvers])

    @property
    def _is_refined(self) -> np.ndarray:
        return self._pairs.is_used | self._secants.is_used

    def _drop_curvature(self, is_dropped: np.ndarray | bool) -> None:
        self._pairs.drop(is_dropped)
        self._secants.drop(is_dropped)

    def propose(self, is_active: np.ndarray) -> Proposal:
        """The step of the active components."""
        if self._proposal:
            return self._proposal
        model = self._model
        components = self._components
        inverse = self._inverse(model.is_free, model.gradient, is_active)
        step = self._refined(inverse)
        if some(self._is_refined):
            longest = _total([solver.longest() for solver in self._solvers])
            is_too_long = self._pairs.is_used & ~(self._lengths(step) <= longest)
            is_unfit = self._crosses_limits(step) | is_too_long
            if some(is_unfit & self._is_refined):
                self._drop_curvature(is_unfit)
                step = self._refined(inverse)
        if not every(is_active):
            step = np.where(components.spread(is_active), step, 0.0)
        is_cut = self._crosses_limits(step)
        if some(is_cut):
            step, inverse = self._solve_within_limits(step, inverse, is_cut)
        falls = -components.dot(model.gradient, step)
        curvatures = falls  # A refined step minimizes a model for which this holds.
        if not every(self._is_refined):
            image = model.jacobian.times(step)
            squares = components.dot_of_residuals(image, image)
            curvatures = np.where(self._is_refined, falls, squares)
        return Proposal(step, falls - curvatures / 2, inverse, self._is_unlimited)

    def _refined(self, inverse: Inverse) -> np.ndarray:
        """The step -M g, with whatever curvature has been learnt."""
        gradient = self._model.gradient
        step = -self._pairs.times(inverse, gradient)
        if some(self._secants.is_used):
            by_secants = -self._secants.solve(inverse, gradient)
            step = np.where(self._components.spread(self._secants.is_used), by_secants, step)
        return step

    def _inverse(self, is_free: np.ndarray, gradient: np.ndarray, is_wanted: np.ndarray) -> Inverse:
        inverses = [solver.inverse(is_free, gradient, is_wanted) for solver in self._solvers]
        if len(inverses) == 1:
            return inverses[0]
        return lambda vector: _total([inverse(vector) for inverse in inverses])

    def _solve_within_limits(
        self, step: np.ndarray, inverse: Inverse, is_cut: np.ndarray
    ) -> tuple[np.ndarray, Inverse]:
        """Solve again in the components that are cut: s = fixed - M J'(r + J fixed)."""
        model = self._model
        is_free = model.is_free
        is_changed = self._components.spread(is_cut)
        reduced = inverse
        for _ in range(_BOUND_ROUNDS):
            inside = self._within_limits(step)
            is_crossing = inside != step
            if not some(is_crossing):
                break
            is_free = is_free & ~is_crossing
            fixed = np.where(is_free, 0.0, inside)
            gradient = model.gradient + model.jacobian.transposed_times(model.jacobian.times(fixed))
            reduced = self._inverse(is_free, gradient, is_cut)
            step = np.where(is_changed, fixed - reduced(gradient), step)
        if every(is_cut):
            return self._within_limits(step), reduced
        return self._within_limits(step), lambda v: np.where(is_changed, reduced(v), inverse(v))

    def _within_limits(self, step: np.ndarray) -> np.ndarray:
        return self.limits.clipped(self._model.coordinates, step)

    def _crosses_limits(self, step: np.ndarray) -> np.ndarray:
        if not self._model.coordinates.has_limits:
            return np.zeros(self._components.count, bool)
        return self._components.any(self._within_limits(step) != step)

    def _lengths(self, step: np.ndarray) -> np.ndarray:
        """|D s| for each component."""
        return self._components.norms(self.D * step)

    def corrected(
        self, proposal: Proposal, residuals: np.ndarray, ratios: np.ndarray, is_wanted: np.ndarray
    ) -> np.ndarray | None:
        """The proposed step s, corrected by the residuals at its end and by its ratio: t s + t^2 c.

        The defect r(s) - r - J s is half the second derivative of r along s, and c is the step that
        removes it, as in Transtrum and Sethna's geodesic acceleration. The stretch t is 1 unless
        the ratio q is above 1. Then it is 1 / (2 - q), where the cost along an undamped s is least.

        Returns:
            None if c is too long to be trusted in all components that want it.
        """
        model = self._model
        spread = self._components.spread
        step = proposal.step
        defect = model.weighted(residuals) - model.residuals - model.jacobian.times(step)
        defect[~np.isfinite(defect)] = 0.0
        c = -proposal.inverse(model.jacobian.transposed_times(defect))
        t = 1 / np.clip(2 - ratios, 1 / _LONGEST_STRETCH, 1)
        is_trusted = is_wanted & (t * self._lengths(c) <= _LONGEST_CORRECTION * self._lengths(step))
        if not some(is_trusted):
            return None
        corrected = spread(t) * step + spread(t * t) * c
        return self._within_limits(np.where(spread(is_trusted), corrected, step))

    def adapt(self, proposal: Proposal, ratios: np.ndarray, is_active: np.ndarray) -> np.ndarray:
        """Learn from the ratios of actual to predicted gain. Returns where a plain step was poor.

        A poor step that was refined only drops the learnt curvature, and leaves lambda as it is.
        """
        self._proposal = None
        is_poor = is_active & (ratios < POOR)
        is_excused = is_poor & self._is_refined
        lengths = self._lengths(proposal.step)
        for solver in self._solvers:
            solver.adapt(ratios, lengths, is_active & ~is_excused)
        if some(is_excused):
            self._drop_curvature(is_excused)
        return is_poor & ~is_excused

    def learn(self, step: np.ndarray, end: Model, shares: np.ndarray, ratios: np.ndarray) -> None:
        """Learn curvature from a step to the model `end`, which gained these shares of the cost."""
        is_slow = (ratios >= POOR) & (shares < _SLOW)
        self._is_overstated |= is_slow & (ratios > _HIGH_RATIO)
        self._is_overstated &= self._is_unlimited
        if self._has_secants:
            self._secants.add(step, self._model, end, is_slow & self._is_overstated)
        self._pairs.add(step, self._model, end, is_slow & ~self._secants.is_used)


def _first_scales(model: Model, components: Components, extents: np.ndarray) -> np.ndarray:
    """The first D, from the typical size of each coordinate."""
    misfits = np.sqrt(components.dot_of_residuals(model.residuals, model.residuals))
    typical = np.minimum(components.norms(model.norms * extents), misfits)
    of_zeros = _SCALE_OF_ZERO * components.spread(typical) / np.maximum(extents, 1.0)
    return np.where(model.is_significant(), model.norms, of_zeros)


def _total(arrays: list[np.ndarray]) -> np.ndarray:
    """The sum of the solvers' arrays, each of which is zero where another serves."""
    return sum(arrays[1:], arrays[0])
