"""Makes the model at a point, to a given accuracy.

The Jacobian comes from the user's function, from autodiff or from differences. The first two are
checked against differences, which take their place if they are wrong.
"""

from typing import Any

import numpy as np

from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.least_squares.algebra.components import (
    MOST_DENSE_ENTRIES,
    MOST_DENSE_UNKNOWNS,
    Components,
    fits_densely,
)
from pymanopt_tgp.least_squares.linearization import probes
from pymanopt_tgp.least_squares.linearization.assembly import Assembly
from pymanopt_tgp.least_squares.linearization.coordinates import Coordinates
from pymanopt_tgp.least_squares.linearization.given import GivenJacobian
from pymanopt_tgp.least_squares.linearization.intervals import Intervals
from pymanopt_tgp.least_squares.linearization.jacobians import Group, Jacobian
from pymanopt_tgp.least_squares.linearization.model import Accuracy, Model
from pymanopt_tgp.least_squares.residuals.evaluator import Evaluator
from pymanopt_tgp.least_squares.residuals.parts import Values
from pymanopt_tgp.support import arrays, checks
from pymanopt_tgp.support.flags import every, some

# How often a column is computed at most, in search of its step.
_ROUNDS = 8


class Linearizer:
    """Makes the models of one run. Differences learn their steps from one model to the next.

    Args:
        evaluator: It makes the calls.
        geometry: The geometry of the problem's manifold.
        start: The residuals at the first point.

    Attributes:
        eps: The machine epsilon of the least precise type among point and residuals.
        graph: The graph of J'J if all residuals are `Terms`, and otherwise None.
        components: The groups of unknowns that share no term, final after the first model.
        noise: The noise of each residual, once a model has been made with `Accuracy.MEASURED`.
        has_wrong_jacobian: Whether the user's is wrong, and differences cannot stand in.
    """

    def __init__(self, evaluator: Evaluator, geometry: Geometry, start: Values) -> None:
        definition = evaluator.definition
        parts = evaluator.residuals.parts
        self.evaluator = evaluator
        self.eps = max(arrays.epsilon(start.point), evaluator.residuals.eps)
        self._at = Coordinates(geometry, start.point)
        self._assembly = Assembly(evaluator, self._at)
        self._intervals = Intervals(self._at, self.eps, self._assembly.components)
        self._given = None
        if definition.jacobian:
            self._given = GivenJacobian(definition, parts[0], start.point)
        self.graph = self._assembly.graph
        self.components = self._assembly.components
        self.noise: np.ndarray | None = None
        self.has_wrong_jacobian = False

    @property
    def takes_differences(self) -> bool:
        return not (self._given or all(self._assembly.by_autodiff))

    @property
    def _has_derivatives(self) -> bool:
        return bool(self._given) or any(self._assembly.by_autodiff)

    def extents(self) -> np.ndarray:
        """The typical size of each coordinate."""
        return self._intervals.extents()

    def values_after(self, model: Model, step: np.ndarray) -> Values | None:
        """The residuals after a step in the model's coordinates. None outside the domain."""
        return self.evaluator.values_at(model.coordinates.moved(step))

    def quotients(self, values: Values, steps: np.ndarray) -> Jacobian:
        """Unweighted forward differences over these signed steps, or else autodiff's columns."""
        at = self._at = self._at.at(values.point)
        groups = self._assembly.begin()
        if any(self._assembly.by_autodiff):
            self._assembly.fill_by_autodiff(groups, at, values)
        self._assembly.fill_quotients(groups, at, values, steps, np.ones(at.count, bool))
        return self._assembly.jacobian(groups)

    def refuse_mixed_terms(self, start: Values) -> None:
        """Raise an error if the residuals of some term change with the arguments of another."""
        probes.refuse_mixed_terms(self.evaluator, self._at, start, self.extents(), self.eps)

    def first_model(self, start: Values, name: str) -> Model:
        """The model at the first point, with all checks of the user's functions.

        Errors call the point `name`.
        """
        self.refuse_mixed_terms(start)
        model = self.model(start, Accuracy.ROUGH)
        source = self._source_of_derivatives()
        if not _is_finite(model) and self._has_derivatives and self._turn_to_differences():
            checks.warn(f"{source} is not finite at {name}. Differences are used in its place")
            model = self.model(start, Accuracy.ROUGH)
        if not (model and _is_finite(model)):
            raise ValueError(
                f"The Jacobian is not finite at {name}. Start where the residuals have derivatives"
            ) from self.evaluator.domain_error
        if self._given and self._given.is_dense:
            _refuse_large_dense(*model.jacobian.shape[::-1])
        elif self._given:  # Its pattern may change, so it counts as one component.
            is_observed = self.evaluator.residuals.is_observed()
            self.components = Components(self._at.count, is_observed, is_dense=False)
        return self.replace_if_wrong(model, Accuracy.ROUGH) or model

    def replace_if_wrong(self, model: Model, accuracy: Accuracy) -> Model | None:
        """Check the user's derivatives. If they are wrong, warn and give a model by differences."""
        if not self._has_derivatives or self.has_wrong_jacobian:
            return None
        error = probes.error_of_jacobian(self.evaluator, model, self.extents())
        if not error:
            return None
        source = self._source_of_derivatives()
        self.has_wrong_jacobian = not self._turn_to_differences()
        remedy = "Correct it" if self.has_wrong_jacobian else "They are used in its place"
        checks.warn(
            f"{source} disagrees with differences of the residuals, by {error:.2%}. {remedy}"
        )
        replaced = None if self.has_wrong_jacobian else self.model(model.values, accuracy)
        return replaced if _is_finite(replaced) else None

    def _source_of_derivatives(self) -> str:
        return "The problem's jacobian" if self._given else "The Jacobian from autodiff"

    def _turn_to_differences(self) -> bool:
        """Set the user's Jacobian and autodiff aside. False if that would take too many calls."""
        if self._given and not self._given.is_dense:
            return False
        self._given = None
        self._assembly.by_autodiff = [False] * len(self._assembly.by_autodiff)
        return True

    def model(
        self, values: Values, accuracy: Accuracy, is_wanted: np.ndarray | None = None
    ) -> Model | None:
        """The model at the point of these residuals. None if the user's Jacobian raises there.

        Args:
            values: The residuals.
            accuracy: The accuracy. Noise is measured only once, and then counts for all models.
            is_wanted: Flags for the components. The columns of the others may be left zero.
        """
        self.evaluator.gradient_evaluations += 1
        self._at = self._at.at(values.point)
        if accuracy is Accuracy.MEASURED and self.noise is None:
            self.noise = probes.measured_noise(self.evaluator, self._at, values, self.extents())
            self._intervals.reset(self._at)
        # No term may be left out if the user's derivatives will be checked against differences, or
        # if there is a sparse factor, whose pattern must stay the same.
        needs_all = self._has_derivatives or not every(self.components.is_small)
        if is_wanted is None or every(is_wanted) or needs_all:
            is_due = None
        else:
            is_due = self.components.spread(is_wanted)
        self._intervals.move_to(self._at, accuracy > Accuracy.ROUGH, is_due)
        if self._given:
            jacobian = self.evaluator.within_domain(self._given, self._at)
            return jacobian and self._model(values, jacobian)
        groups = self._assembly.begin(is_due)
        if any(self._assembly.by_autodiff):
            self._assembly.fill_by_autodiff(groups, self._at, values)
        if self.takes_differences:
            return self._by_differences(groups, values, accuracy)
        return self._model(values, self._assembly.jacobian(groups))

    def _model(self, values: Values, jacobian: Jacobian, *differences: Any) -> Model:
        # In an exact fit whose answer is x = 0, the residuals would never fall below their rounding
        # error, since that falls with |x|. So |x| has a floor.
        sizes = np.maximum(self._at.sizes, self.eps**2 * self._intervals.largest)
        return Model(self._at, values, jacobian, self.eps, sizes, self.noise, *differences)

    def _by_differences(self, groups: list[Group], values: Values, accuracy: Accuracy) -> Model:
        """The model, with differences in the groups that autodiff has not filled."""
        sides = [groups] if accuracy is Accuracy.ROUGH else [groups, _copied(groups)]
        model = self._refined(sides, values, np.ones(self._at.count, bool))
        survey = self._intervals.survey(model)
        if survey is None:
            return model
        is_doubtful, steps = survey
        longer = _copied(groups)
        self._assembly.fill_quotients(longer, self._at, values, steps, is_doubtful)
        surveyed = self._model(values, self._assembly.jacobian(longer))
        is_due = self._intervals.learn_from_survey(model, surveyed)
        return self._refined(sides, values, is_due) if some(is_due) else model

    def _refined(self, sides: list[list[Group]], values: Values, is_due: np.ndarray) -> Model:
        """Compute the columns that are due, and again those whose step turns out far off."""
        for _ in range(_ROUNDS):
            nodes = self._intervals.nodes()
            for groups, steps in zip(sides, nodes, strict=True):
                self._assembly.fill_quotients(groups, self._at, values, steps, is_due)
            model = self._from_quotients(sides, nodes, values)
            is_due = self._intervals.review(model)
            if not some(is_due):
                break
        return model

    def _from_quotients(
        self, sides: list[list[Group]], nodes: list[np.ndarray], values: Values
    ) -> Model:
        """Quotients p and q at the steps a and b give the central one, (bp - aq) / (b - a)."""
        jacobian = self._assembly.jacobian
        steps = self._intervals.steps
        if len(sides) == 1:
            return self._model(values, jacobian(sides[0]), steps)
        shares = nodes[0] / (nodes[1] - nodes[0])
        centrals = []
        gaps = []
        for p, q in zip(*sides, strict=True):
            gap = p.values - q.values
            gaps.append(p._replace(values=gap))
            centrals.append(p._replace(values=p.values + gap * shares.take(p.columns)[..., None]))
        return self._model(values, jacobian(centrals), steps, jacobian(gaps))


def _is_finite(model: Model | None) -> bool:
    return model is not None and every(model.is_finite())


def _copied(groups: list[Group]) -> list[Group]:
    return [each._replace(values=each.values.copy("K")) for each in groups]


def linearizer_at(
    evaluator: Evaluator, geometry: Geometry, given: Any, name: str, jit: bool = False
) -> tuple[Linearizer, Values]:
    """A linearizer, and the residuals at a point of the user's. Errors call that point `name`."""
    start = evaluator.start(geometry, given, name, jit)
    if not (evaluator.definition.jacobian or all(part.picks for part in evaluator.residuals.parts)):
        _refuse_large_dense(int(geometry.manifold.dim), len(start.flat))
    return Linearizer(evaluator, geometry, start), start


def _refuse_large_dense(unknowns: int, residuals: int) -> None:
    if not fits_densely(unknowns, residuals):
        raise ValueError(
            f"The problem is too large for a dense Jacobian: it has {unknowns:,} unknowns and "
            f"{residuals:,} residuals, and the limits are {MOST_DENSE_UNKNOWNS:,} unknowns and "
            f"{MOST_DENSE_ENTRIES:,} entries. Write all residuals as Terms, give a sparse "
            "jacobian, or use TGP_LBFGS with autodiff"
        )
