"""The step h of each finite difference, in any units.

Rounding gives a quotient the relative error eps reach / h, where the reach of a coordinate is the
step that changes its residuals by their whole magnitude (see `model`). Truncation gives h / L to a
forward quotient and (h / L)^2 to a central one, where L is the length over which the derivative
changes. The two errors are equal at

    h = sqrt(eps reach L)   or   h = cbrt(eps reach L^2).

The reach comes from the Jacobian itself, so a column whose h turns out far off is computed again.
L counts only up to the reach. It is at first |x|, or 1 where x is 0. It grows with the distance
that x has moved, and if a change is lost in rounding. Central differences measure it by their
"bend", the gap between their two quotients, as in Gill, Murray, Saunders and Wright,
"Computing forward-difference intervals for numerical optimization" (1983).

A change may also be lost in only some rows. If a prior pulls an entry to 1e-30, its own row shows a
tiny step well, and the other rows show nothing. A `survey` with a longer step finds such rows.
"""

import numpy as np

from pymanopt_tgp.least_squares.algebra.components import Components
from pymanopt_tgp.least_squares.linearization.coordinates import Coordinates
from pymanopt_tgp.least_squares.linearization.model import Model
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.flags import every, some

# A change below this many rounding errors is lost. Then the next h is `_GROWTH` times as long.
_LOST = 100.0
_GROWTH = 1e6
# A column is computed again if its h is off by this factor.
_FORWARD_SLACK = 100.0
_CENTRAL_SLACK = 20.0
# Where the two quotients of a central difference differ by this share, L is too long.
_BENT = 1e-3
# The reach is at least this share of the largest |x| so far. As x tends to 0, constants within the
# user's function keep its rounding errors from doing so too.
_SHARE_OF_LARGEST = 1e-4
# A survey is made if rounding could hide this share of a column's norm, or of its slopes.
_HIDDEN = 1e-4


class Intervals:
    """The steps of one run.

    Attributes:
        steps: The present h of each coordinate.
        largest: The largest size that each coordinate has had.
    """

    def __init__(self, at: Coordinates, eps: float, components: Components) -> None:
        self._eps = eps
        self._components = components
        self._type = np.float32 if arrays.epsilon(at.point) > 1e-10 else np.float64
        self.largest = at.sizes
        self._typical = _first_lengths(at)
        self._reach = self._typical
        self._visits = 0
        self._is_central = False
        self.reset(at)

    def reset(self, at: Coordinates) -> None:
        """Forget what is known of L, and which columns have stayed zero at any step."""
        self._origin = at.values
        self._lengths = self.extents()
        self._is_idle = np.zeros(at.count, bool)

    @property
    def _searches(self) -> bool:
        """Whether this Jacobian looks for effects that rounding hides, which takes more calls.

        Jacobians 1, 2, 4, 8 and so on do, since an effect can appear during the run. For example,
        the rate k in a exp(-k t) has none until the amplitude a has left 0.
        """
        return self._visits.bit_count() == 1

    def extents(self) -> np.ndarray:
        """The typical size of each coordinate."""
        return np.maximum(self._typical, self.largest)

    def move_to(self, at: Coordinates, is_central: bool, is_wanted: np.ndarray | None) -> None:
        """Prepare for a Jacobian at this point: for the coordinates that are wanted, or for all."""
        self._at = at
        self._visits += 1
        if self._searches or is_central != self._is_central:
            self._is_idle = np.zeros(at.count, bool)
        self._is_central = is_central
        self._is_wanted = np.True_ if is_wanted is None else is_wanted
        self.largest = np.maximum(self.largest, at.sizes)
        travelled = np.abs(at.values - self._origin)
        self._lengths = np.maximum(self._lengths, travelled)
        self._least_reach = np.maximum(at.sizes, _SHARE_OF_LARGEST * self.largest)
        self._reach = np.maximum(self._reach, self._least_reach)
        self._sides = np.zeros(at.count)  # 1 or -1 where steps must stay on one side.
        self._before = self._lengths  # L as it was before any review at this point.
        self._shortest = 8 * self._eps * at.sizes
        self._longest = _longest_steps(at, 1.0)
        self.steps = self._wanted()

    def _wanted(self) -> np.ndarray:
        """The best h for the present estimates of the reach and of L."""
        ratios = np.minimum(self._lengths / self._reach, 1.0)
        if self._is_central:
            steps = self._reach * np.cbrt(self._eps * ratios**2)
        else:
            steps = self._reach * np.sqrt(self._eps * ratios)
        return np.minimum(np.maximum(steps, self._shortest), self._longest)

    def nodes(self, steps: np.ndarray | None = None) -> list[np.ndarray]:
        """The one or two signed steps of each coordinate. They stay within the bounds.

        Args:
            steps: Their lengths, if not the current h.
        """
        at = self._at
        sides = self._sides
        if steps is None:
            steps = self.steps
        if at.has_bounds:
            roomier = np.where(at.above >= at.below, 1.0, -1.0)
            sides = np.where(np.minimum(at.above, at.below) < 2 * steps, roomier, sides)
        nodes = [np.copysign(steps, sides)]
        if self._is_central:
            nodes.append(np.where(sides == 0, -steps, 2 * nodes[0]))
        # x + h is rounded, so a quotient must divide by the step that is really taken.
        return [(at.values + node).astype(self._type, copy=False) - at.values for node in nodes]

    def review(self, model: Model) -> np.ndarray:
        """Learn from the model for the present `nodes`. Returns the columns to compute again."""
        is_outside = ~np.isfinite(model.norms)
        if some(is_outside):
            self._avoid(is_outside)
        used = self.steps
        is_seen = used > _LOST * self._eps * model.reach
        reach = np.maximum(model.reach, self._least_reach)
        self._reach = np.where(is_seen & (reach > 0), reach, self._reach)
        is_due = np.zeros(len(used), bool)
        if model.bends is not None:
            is_due = self._measure_lengths(model, model.bends, is_seen)
        self._is_idle &= ~is_seen
        if not every(is_seen):
            is_lost = self._is_wanted & ~(is_seen | self._is_idle | is_due)
            is_due |= self._lengthen(model, is_lost)
        wanted = self._wanted()
        slack = _CENTRAL_SLACK if self._is_central else _FORWARD_SLACK
        if some(is_too_long := is_seen & ~is_due & (slack * wanted < used)):
            longest = np.maximum(model.longest_reach(model.magnitudes), self._reach)
            self._reach = np.where(is_too_long, longest, self._reach)
            wanted = self._wanted()
        is_due |= is_seen & ((wanted > slack * used) | (slack * wanted < used))
        self.steps = np.where(is_due, wanted, used)
        return is_due | is_outside

    def _lengthen(self, model: Model, is_lost: np.ndarray) -> np.ndarray:
        """Returns the lost columns that get a longer step. The others are taken to be zero."""
        if some(is_lost & (self.steps >= self._longest)):
            self._lift_limit(model, is_lost)
        grows = is_lost & (self.steps < self._longest)
        gives_up = is_lost & ~grows
        self._is_idle |= gives_up
        longer = _GROWTH * self.steps / self._eps ** (1 / 3 if self._is_central else 1 / 2)
        self._least_reach = np.where(grows, longer, self._least_reach)
        self._lengths = np.where(grows, np.maximum(self._lengths, longer), self._lengths)
        self._lengths = np.where(gives_up, self._before, self._lengths)
        self._reach = np.where(grows, longer, np.where(gives_up, self._before, self._reach))
        return grows

    def _lift_limit(self, model: Model, is_lost: np.ndarray) -> None:
        """Allow longer steps in a component where no unknown's longest step has a clear effect.

        Then the start is far too small, as b = 1 is for the residual b - 1e23. Elsewhere a lost
        column is taken to be zero, so that the user's function is spared huge arguments.
        """
        components = self._components
        effects = components.norms(model.norms * _longest_steps(self._at, 1.0))
        sizes = np.sqrt(components.dot_of_residuals(model.residuals, model.residuals))
        is_far = is_lost & components.spread(effects < self._eps**0.5 * sizes)
        self._longest = np.where(is_far, _longest_steps(self._at, np.inf), self._longest)

    def _measure_lengths(self, model: Model, bends: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
        """Set L where the bend shows it to be far off. Returns the columns to compute again."""
        shares = bends / model.norms  # About h / L.
        rounding = self._eps * model.reach / self.steps
        # A bend that is lost in rounding gives only a lower bound on L.
        is_straight = is_seen & (shares <= rounding) & self._at.is_linear
        at_least = np.minimum(self.steps / rounding, self._reach)
        self._lengths = np.maximum(self._lengths, np.where(is_straight, at_least, 0.0))
        if not some(shares > _BENT):
            return np.zeros(len(shares), bool)
        # A step that is longer than L shows nothing of the derivative, and so nothing of the reach.
        noise = self._eps * _pattern_norms(model)
        overshoots = (shares > 1) & (bends * self.steps > _LOST * noise)
        self._reach = np.where(overshoots, self._least_reach, self._reach)
        measured = np.minimum(self.steps / np.fmax(shares, rounding).clip(0, _LOST), self._reach)
        is_bent = overshoots | (is_seen & (shares > np.maximum(_BENT, _LOST * rounding)))
        shrinks = is_bent & (measured < self._lengths / 10)
        self._origin = np.where(shrinks, self._at.values, self._origin)
        self._lengths = np.where(shrinks, measured, self._lengths)
        return shrinks

    def survey(self, model: Model) -> tuple[np.ndarray, np.ndarray] | None:
        """The columns in which rounding may hide rows, and nodes that would show those, if any."""
        if not self._searches:
            return None
        sizes = np.abs(model.residuals)
        slopes = model.coordinates.pooled(model.jacobian.mapped(np.abs).transposed_times(sizes))
        for_slopes = model.jacobian.sums_over_pattern(sizes * model.magnitudes) / slopes
        reach = np.fmax(_pattern_norms(model) / model.norms, np.minimum(for_slopes, self._longest))
        needed = np.minimum(self._eps / _HIDDEN * reach, self._longest)
        is_doubtful = (model.norms > 0) & (needed > self.steps)
        if not some(is_doubtful):
            return None
        return is_doubtful, self.nodes(np.where(is_doubtful, needed, self.steps))[0]

    def learn_from_survey(self, model: Model, surveyed: Model) -> np.ndarray:
        """Lengthen h in the columns where the survey has found more rows, and return those.

        Their reach has grown. It also grows if the function levels off within the longer step, but
        then the column's norm has shrunk.
        """
        # The magnitudes R are taken from the model with the short steps. The survey's own would be
        # huge where its step is far too long, as in an exponential, and so would its reach.
        reach = surveyed.longest_reach(model.magnitudes)
        has_grown = reach > _LOST * model.longest_reach(model.magnitudes)
        has_more = has_grown & (surveyed.norms > model.norms / 2)
        self._reach = np.where(has_more, reach, self._reach)
        self._lengths = np.where(has_more, reach, self._lengths)
        self.steps = np.where(has_more, self._wanted(), self.steps)
        return has_more

    def _avoid(self, is_outside: np.ndarray) -> None:
        """Change the steps that left the domain: to one side, to the other, and then shorter."""
        self.steps = np.where(is_outside & (self._sides > 0), self.steps / _GROWTH, self.steps)
        self.steps = np.maximum(self.steps, self._shortest)
        self._sides = np.where(is_outside, np.where(self._sides < 0, 1.0, -1.0), self._sides)
        self._is_idle |= is_outside  # A longer step would leave the domain again.


def _pattern_norms(model: Model) -> np.ndarray:
    """For each column, the norm of R over the rows in which the column may be nonzero."""
    return np.sqrt(model.jacobian.sums_over_pattern(model.magnitudes**2))


def _longest_steps(at: Coordinates, least: float) -> np.ndarray:
    """The limit on h: max(|x|, least), a twentieth of a curved block, or half a box's room."""
    longest = np.where(at.is_linear, np.maximum(at.sizes, least), 0.05 * at.sizes)
    if at.has_bounds:
        room = np.maximum(at.below, at.above) / 2
        longest = np.where(room > 0, np.minimum(longest, room), longest)
    return longest


def _first_lengths(at: Coordinates) -> np.ndarray:
    """|x|, or 1 for a zero. In an unknown array of over two rows, at least its column median."""
    lengths = at.sizes.copy()
    for basis, span in zip(at.bases, at.spans, strict=True):
        is_rows = basis.geometry.has_linear_factor and basis.dimension == 1 and basis.point.ndim > 1
        if is_rows and basis.point.size == len(basis.entries) and len(basis.point) > 2:
            rows = lengths[span].reshape(len(basis.point), -1)
            np.maximum(rows, np.median(rows, axis=0), out=rows)
    return np.where(lengths > 0, lengths, 1.0)
