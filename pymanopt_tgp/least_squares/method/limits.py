"""How far a step may go in each coordinate: up to the bounds of a box, and its longest step.

A step usually lands on a bound that it would cross. That can take the slopes from other unknowns:
with an amplitude of exactly 0, a peak's position has no effect, and the fit could never recover.
Such a step is taken back, and from then on that bound is approached gradually.
"""

import math

import numpy as np

from pymanopt_tgp.least_squares.algebra.components import Components
from pymanopt_tgp.least_squares.linearization.coordinates import Coordinates
from pymanopt_tgp.least_squares.linearization.model import Model

# A gradual step covers this share of the distance to the bound. Once the second share of the first
# distance is left, it may land, so that a minimum on the bound is still reached exactly.
_APPROACH = 0.7
_LANDING = 1e-3
# A step that lands aims a little beyond the bound, or rounding could leave the entry just inside.
_BEYOND = 1 + 4 * np.finfo(float).eps


class Limits:
    """The limits of one run."""

    def __init__(self, components: Components) -> None:
        self._components = components
        # For each coordinate, the distance from a bound within which a step may land on it.
        self._landings = np.full(len(components.of_coordinate), math.inf)

    def clipped(self, at: Coordinates, step: np.ndarray) -> np.ndarray:
        """The step, cut at the limits."""
        if not at.has_limits:
            return step
        rooms = np.where(step > 0, at.above, at.below)
        shares = np.where(rooms <= self._landings, _BEYOND, _APPROACH)
        longest = np.minimum(shares * rooms, at.longest)
        return step.clip(-longest, longest)

    def refuse_landings(self, before: Model, after: Model) -> np.ndarray:
        """Find the components that lose a column by landing on a bound, and make them gradual."""
        components = self._components
        if not before.coordinates.has_bounds:
            return np.zeros(components.count, bool)
        old = before.coordinates
        new = after.coordinates
        rooms = np.where(new.above <= 0, old.above, np.where(new.below <= 0, old.below, 0.0))
        has_lost = components.any(before.is_free & (after.norms == 0))
        is_refused = components.spread(has_lost) & (rooms > 0) & (self._landings == math.inf)
        self._landings = np.where(is_refused, _LANDING * rooms, self._landings)
        return components.any(is_refused)
