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
# A survey is made if rounding could hide this share of a column's norm.
_HIDDEN = 1e-4


class Intervals:
    """The steps of one run.

    Attributes:
        is_central: Whether differences are central.
        largest: The largest size that each coordinate has had.
    """

    def __init__(self, at: Coordinates, eps: float) -> None:
        self._eps = eps
        self._type = np.float32 if arrays.epsilon(at.point) > 1e-10 else np.float64
        self.is_central = False
        self.largest = at.sizes
        self._typical = _first_lengths(at)
        self._reach = self._typical
        self._visits = 0
        self.reset(at)

    def reset(self, at: Coordinates) -> None:
        """Forget what is known of L, and which columns have stayed zero at any step."""
        self._origin = at.values
        self._lengths = np.maximum(self._typical, self.largest)
        self._is_idle = np.zeros(at.count, bool)
        self._is_noisy = np.zeros(at.count, bool)

    def wake(self) -> np.ndarray:
        """Look again for an effect in the columns that have stayed zero, and return those."""
        was_idle, self._is_idle = self._is_idle, np.zeros_like(self._is_idle)
        return was_idle

    @property
    def accuracy(self) -> float:
        """The relative error of a quotient at best."""
        return self._eps ** (2 / 3 if self.is_central else 1 / 2)

    @property
    def _looks_again(self) -> bool:
        """True for Jacobians 1, 2, 4 and so on. In a b, b has no effect while a is 0."""
        return self._visits.bit_count() == 1

    def extents(self) -> np.ndarray:
        """The typical size of each coordinate."""
        return np.maximum(self._typical, self.largest)

    def move_to(self, at: Coordinates) -> None:
        """Prepare for a Jacobian at this point."""
        self._at = at
        self._visits += 1
        if self._looks_again:
            self.wake()
        self.largest = np.maximum(self.largest, at.sizes)
        travelled = np.abs(at.values - self._origin)
        self._lengths = np.maximum(self._lengths, travelled)
        self._least_reach = np.maximum(at.sizes, _SHARE_OF_LARGEST * self.largest)
        self._reach = np.maximum(self._reach, self._least_reach)
        self._sides = np.zeros(at.count)  # 1 or -1 where steps must stay on one side.
        self._before = self._lengths  # L as it was before any review at this point.
        # Where L has just been shortened, the share of bend that led to it.
        self._shrunk_from = np.full(at.count, np.inf)
        self._shortest = 8 * self._eps * at.sizes
        self._longest = _longest_steps(at)
        self._steps = self._wanted()

    def _wanted(self) -> np.ndarray:
        """The best h for the present estimates of the reach and of L."""
        ratios = np.minimum(self._lengths / self._reach, 1.0)
        if self.is_central:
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
            steps = self._steps
        if at.has_bounds:
            roomier = np.where(at.above >= at.below, 1.0, -1.0)
            sides = np.where(np.minimum(at.above, at.below) < 2 * steps, roomier, sides)
        nodes = [np.copysign(steps, sides)]
        if self.is_central:
            nodes.append(np.where(sides == 0, -steps, 2 * nodes[0]))
        # These are the steps that rounding makes of them.
        return [(at.values + node).astype(self._type, copy=False) - at.values for node in nodes]

    def errors(self, model: Model, bends: np.ndarray | None) -> np.ndarray:
        """The norm of the error in each column. `review` describes the arguments."""
        shares = self._eps * model.reach / self._steps
        if bends is not None:
            shares = np.fmax(shares, (bends / model.norms) ** 2 / 6)
        return model.norms * np.fmax(shares, self.accuracy)

    def review(self, model: Model, bends: np.ndarray | None) -> np.ndarray:
        """Learn from a Jacobian. Returns which of its columns to compute again, with new `nodes`.

        Args:
            model: It has the Jacobian for the current nodes.
            bends: For central differences, the norm of the gap between each column's two quotients.
        """
        used = self._steps
        is_seen = used > _LOST * self._eps * model.reach
        reach = np.maximum(model.reach, self._least_reach)
        self._reach = np.where(is_seen & (reach > 0), reach, self._reach)
        is_due = np.zeros(len(used), bool)
        if bends is not None:
            is_due = self._measure_lengths(model, bends, is_seen)
        self._is_idle &= ~is_seen
        if not every(is_seen):
            is_due |= self._lengthen(~(is_seen | self._is_idle | is_due))
        wanted = self._wanted()
        slack = _CENTRAL_SLACK if self.is_central else _FORWARD_SLACK
        if not some(is_due | (wanted > slack * used) | (slack * wanted < used)):
            return is_due
        is_too_long = is_seen & ~is_due & (slack * wanted < used)
        if some(is_too_long):
            longer = np.fmax(self._reach, model.reach_of_gradient())
            self._reach = np.where(is_too_long, longer, self._reach)
            wanted = self._wanted()
        is_due |= is_seen & ((wanted > slack * used) | (slack * wanted < used))
        self._steps = np.where(is_due, wanted, used)
        return is_due

    def _lengthen(self, is_lost: np.ndarray) -> np.ndarray:
        """Returns the lost columns that get a longer step. The others are taken to be zero."""
        grows = is_lost & (self._steps < self._longest)
        gives_up = is_lost & ~grows
        self._is_idle |= gives_up
        longer = _GROWTH * self._steps / self.accuracy ** (0.5 if self.is_central else 1.0)
        self._least_reach = np.where(grows, longer, self._least_reach)
        self._lengths = np.where(grows, np.maximum(self._lengths, longer), self._lengths)
        self._lengths = np.where(gives_up, self._before, self._lengths)
        self._reach = np.where(grows, longer, np.where(gives_up, self._before, self._reach))
        return grows

    def _measure_lengths(self, model: Model, bends: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
        """Set L where the bend shows it to be far off. Returns the columns to compute again."""
        shares = bends / model.norms  # About h / L.
        rounding = self._eps * model.reach / self._steps
        # A bend that is lost in rounding gives only a lower bound on L.
        is_straight = is_seen & (shares <= rounding) & self._at.is_linear
        at_least = np.minimum(self._steps / rounding, self._reach)
        self._lengths = np.maximum(self._lengths, np.where(is_straight, at_least, 0.0))
        if some(shares > _BENT) or some(self._shrunk_from < 1):
            return self._shorten_bent(model, bends, shares, rounding, is_seen)
        return np.zeros(len(shares), bool)

    def _shorten_bent(
        self,
        model: Model,
        bends: np.ndarray,
        shares: np.ndarray,
        rounding: np.ndarray,
        is_seen: np.ndarray,
    ) -> np.ndarray:
        """Shorten L where it is far too long, and undo that for noise. Returns those columns."""
        # A step that is longer than L shows nothing of the derivative, and so nothing of the reach.
        noise = self._eps * arrays.norm(model.magnitudes)
        overshoots = (shares > 1) & (bends * self._steps > _LOST * noise)
        self._reach = np.where(overshoots, self._least_reach, self._reach)
        measured = np.minimum(self._steps / np.fmax(shares, rounding).clip(0, _LOST), self._reach)
        # A bend that grows as the step shrinks is noise.
        turns_noisy = (self._shrunk_from < 1) & ~(is_seen & (shares < self._shrunk_from))
        self._is_noisy |= turns_noisy
        is_bent = overshoots | (is_seen & (shares > np.maximum(_BENT, _LOST * rounding)))
        shrinks = is_bent & ~self._is_noisy & (measured < self._lengths / 10)
        self._shrunk_from = np.where(shrinks, shares, np.inf)
        self._origin = np.where(shrinks, self._at.values, self._origin)
        self._lengths = np.where(shrinks, measured, self._lengths)
        self._lengths = np.where(turns_noisy, self._before, self._lengths)
        return shrinks | turns_noisy

    def survey(self, model: Model) -> tuple[np.ndarray, np.ndarray] | None:
        """The columns in which rounding may hide rows, and nodes that would show those, if any."""
        if not self._looks_again:
            return None
        magnitudes = np.sqrt(model.jacobian.sums_over_pattern(model.magnitudes**2))
        needed = np.minimum(self._eps / _HIDDEN * magnitudes / model.norms, self._longest)
        is_doubtful = (model.norms > 0) & (needed > self._steps)
        if not some(is_doubtful):
            return None
        return is_doubtful, self.nodes(np.where(is_doubtful, needed, self._steps))[0]

    def learn_from_survey(self, model: Model, surveyed: Model) -> np.ndarray:
        """Lengthen h in the columns where the survey has found more rows, and return those.

        Their reach has grown. It also grows if the function levels off within the longer step, but
        then the column's norm has shrunk.
        """
        reach = surveyed.reach_within(model.magnitudes)  # A step far too long spoils its own R.
        has_more = (reach > _LOST * model.reach) & (surveyed.norms > model.norms / 2)
        self._reach = np.where(has_more, reach, self._reach)
        self._typical = np.where(has_more, reach, self._typical)
        self._lengths = np.where(has_more, reach, self._lengths)
        self._steps = np.where(has_more, self._wanted(), self._steps)
        return has_more

    def avoid(self, is_outside: np.ndarray) -> None:
        """Change the steps that left the domain: to one side, to the other, and then shorter."""
        self._steps = np.where(is_outside & (self._sides > 0), self._steps / _GROWTH, self._steps)
        self._steps = np.maximum(self._steps, self._shortest)
        self._sides = np.where(is_outside, np.where(self._sides < 0, 1.0, -1.0), self._sides)
        self._is_idle |= is_outside  # Like zero columns, they are not lengthened again.


def _longest_steps(at: Coordinates) -> np.ndarray:
    """The limit on h: max(|x|, 1), or a twentieth of a curved block, or half the room in a box."""
    longest = np.where(at.is_linear, np.maximum(at.sizes, 1.0), 0.05 * at.sizes)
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
