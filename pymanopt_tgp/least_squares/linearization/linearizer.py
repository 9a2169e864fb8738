"""Computes the Jacobian and the model at a point: by the user's function, autodiff or differences.

A "part" is one of the problem's residual functions: a plain one, or a `Terms`, which has `picks`.
The Jacobian is dense if some part is a plain function, or if the problem is small and connected.
A user's Jacobian is sparse only if it is given so, is large, and has short rows.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from pymanopt_tgp.least_squares.algebra.components import Components, components_of
from pymanopt_tgp.least_squares.algebra.nodes import Graph
from pymanopt_tgp.least_squares.linearization.columns import Columns, columns_of
from pymanopt_tgp.least_squares.linearization.coordinates import Coordinates
from pymanopt_tgp.least_squares.linearization.given import GivenJacobian
from pymanopt_tgp.least_squares.linearization.intervals import Intervals
from pymanopt_tgp.least_squares.linearization.jacobians import (
    LONG_ROW,
    DenseJacobian,
    Group,
    Jacobian,
    SparseJacobian,
)
from pymanopt_tgp.least_squares.linearization.model import Model
from pymanopt_tgp.least_squares.residuals.parts import Residuals, Values
from pymanopt_tgp.support import arrays, checks
from pymanopt_tgp.support.arrays import Point
from pymanopt_tgp.support.domain import is_domain_error
from pymanopt_tgp.support.flags import every, some

# The largest dense problem: its unknowns, and the entries of its Jacobian.
MOST_DENSE_UNKNOWNS = 4000
MOST_DENSE_ENTRIES = 10**8
# Up to these sizes, a dense Jacobian is as fast as a sparse one, and gives more accurate steps.
_FEW_UNKNOWNS = 50
_FEW_ENTRIES = 10**6
# How often a column is computed at most, in search of its step.
_ROUNDS = 8
# The error of a derivative that is no difference, in machine epsilons.
_EXACT = 100.0

# Calls one of the user's functions with these arguments. It returns None outside the domain.
Call = Callable[..., Any]


def call_uncounted(function: Callable, *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        if is_domain_error(error):
            return None
        raise


def refuse_large_dense(unknowns: int, residuals: int) -> None:
    if unknowns > MOST_DENSE_UNKNOWNS or unknowns * residuals > MOST_DENSE_ENTRIES:
        raise ValueError(
            f"The problem is too large for a dense Jacobian: it has {unknowns:,} unknowns and "
            f"{residuals:,} residuals, and the limits are {MOST_DENSE_UNKNOWNS:,} unknowns and "
            f"{MOST_DENSE_ENTRIES:,} entries. Write all residuals as Terms, give a sparse "
            "jacobian, or use TGP_LBFGS with autodiff"
        )


def _copied(groups: list[Group]) -> list[Group]:
    return [each._replace(values=each.values.copy("K")) for each in groups]


class Linearizer:
    """Makes the models of one run.

    Args:
        residuals: They have been called once.
        at: The coordinates at the start.
        call: It makes each call of a residual function.

    Attributes:
        eps: The machine epsilon of the least precise type among point and residuals.
        given: The user's Jacobian, while it is used.
        by_autodiff: For each part, whether autodiff differentiates it.
        excess: For each residual, the measured noise divided by eps, if any.
        graph: The graph of J'J if all parts are `Terms`. It is known after the first model.
        components: The groups of unknowns that share no term, known after the first model.
        is_dense: Whether the Jacobian is dense. It is None before the first model.
    """

    def __init__(self, residuals: Residuals, at: Coordinates, call: Call = call_uncounted) -> None:
        definition = residuals.definition
        parts = residuals.parts
        self.residuals = residuals
        self.call = call
        self.at = at
        self.eps = max(arrays.epsilon(at.point), *(part.eps for part in parts))
        self.columns = [columns_of(part, definition, at) for part in parts]
        self.intervals = Intervals(at, self.eps)
        self.given = GivenJacobian(definition, parts[0], at.point) if definition.jacobian else None
        self.by_autodiff = [part.library.has_autodiff and not self.given for part in parts]
        self.excess: np.ndarray | None = None
        self.components = Components()
        self.graph: Graph | None = None
        self.is_dense: bool | None = None
        if not self.given and not all(part.picks for part in parts):
            self.is_dense = True
        ends = np.cumsum([part.size for part in parts]).tolist()
        self._rows = [slice(end - part.size, end) for part, end in zip(parts, ends, strict=True)]
        self._shape = ends[-1], at.count

    @property
    def takes_differences(self) -> bool:
        return not (self.given or all(self.by_autodiff))

    @property
    def has_derivatives(self) -> bool:
        """Whether the user's Jacobian or autodiff is used."""
        return bool(self.given) or any(self.by_autodiff)

    def wake_columns(self) -> bool:
        """Look again at the columns that have stayed zero. False if no term depends on any."""
        was_idle = self.intervals.wake() & (self.at.above + self.at.below > 0)
        return any(some(was_idle.take(columns.indices)) for columns in self.columns)

    def use_differences(self) -> bool:
        """Set the user's Jacobian and autodiff aside. False if that would take too many calls."""
        if self.given and not self.is_dense:
            return False
        self.given = None
        self.by_autodiff = [False] * len(self.columns)
        return True

    def __call__(self, point: Point, values: Values) -> Model:
        """The model at a point. Its `norms` are not finite if the Jacobian is not."""
        self.at = self.at.at(point)
        self.intervals.move_to(self.at)
        if self.given:
            return self._exact(self._model(values, self._from_user(self.given)))
        groups = [self._empty_group(*pair) for pair in zip(self.columns, self._rows, strict=True)]
        if any(self.by_autodiff):
            self._fill_by_autodiff(groups, values)
        if self.takes_differences:
            return self._by_differences(groups, values)
        return self._exact(self._model(values, self._assembled(groups)))

    def _model(self, values: Values, jacobian: Jacobian) -> Model:
        # The sizes set the rounding of the residuals. The floor lets an exact fit at x = 0 end.
        sizes = np.maximum(self.at.sizes, self.eps**2 * self.intervals.largest)
        return Model(self.at, values, jacobian, sizes, self.excess)

    def _exact(self, model: Model) -> Model:
        model.accuracy = _EXACT * self.eps
        model.errors = model.accuracy * model.norms
        return model

    def _from_user(self, given: GivenJacobian) -> Jacobian:
        matrix = given(self.at)
        if self.is_dense is None:
            # A row with k nonzeros costs k^2 in a sparse J'J. Past this, dense products are faster.
            is_full = not scipy.sparse.issparse(matrix) or (
                np.sum(np.diff(matrix.indptr) ** 2.0) > self._shape[0] * self._shape[1]
                and self._shape[1] <= MOST_DENSE_UNKNOWNS
                and self._shape[0] * self._shape[1] <= MOST_DENSE_ENTRIES
            )
            self.is_dense = is_full or self._is_small()
        return given.as_jacobian(matrix, self.is_dense)

    def _is_small(self) -> bool:
        rows, unknowns = self._shape
        return unknowns <= _FEW_UNKNOWNS and rows * unknowns <= _FEW_ENTRIES

    def _empty_group(self, columns: Columns, rows: slice) -> Group:
        """Room for one part's derivatives. In memory, terms with few residuals vary fastest."""
        count, terms = columns.indices.shape
        width = columns.part.size // (terms or 1)
        if width >= min(terms, LONG_ROW):
            return Group(rows, columns.indices, np.empty((count, terms, width)))
        return Group(rows, columns.indices, np.empty((count, width, terms)).swapaxes(1, 2))

    def _assembled(self, groups: list[Group]) -> Jacobian:
        if len(groups) == 1 and not self.columns[0].part.picks:
            return DenseJacobian(groups[0].values[:, 0])
        jacobian = SparseJacobian([group for group in groups if group.values.size], self._shape)
        if self.is_dense is None:
            self.graph = Graph(jacobian.groups, self.at.count)
            self.components = components_of(jacobian, self.graph)
            self.is_dense = self.components.count == 1 and self._is_small()
        return jacobian.dense() if self.is_dense else jacobian

    def _fill_by_autodiff(self, groups: list[Group], values: Values) -> None:
        embedding = self.at.embedding()
        for index in np.flatnonzero(self.by_autodiff):
            columns = self.columns[index]
            arguments = values.arguments[index]
            part = columns.part
            target = groups[index].values
            try:
                derivative = self.call(part.library.derivative, part.function, arguments)
                for column, directions in columns.directions(embedding, arguments):
                    target[column].flat = (
                        part.read(derivative(directions)) if derivative else np.nan
                    )
            except (RuntimeError, TypeError) as error:  # NotImplementedError is a RuntimeError.
                reason = str(error).partition("\n")[0]
                checks.warn(
                    f"Differences stand in for autodiff, which fails on {part.name}: {reason}"
                )
                self.by_autodiff[index] = False

    def _by_differences(self, groups: list[Group], values: Values) -> Model:
        """The model, with differences in the groups that autodiff has not filled."""
        quotients = [groups, _copied(groups)] if self.intervals.is_central else [groups]
        model = self._refined(quotients, values, np.ones(self.at.count, bool))
        survey = self.intervals.survey(model)
        if survey is None:
            return model
        is_doubtful, steps = survey
        longer = _copied(groups)
        self._fill_quotients(longer, values, steps, is_doubtful)
        surveyed = self._model(values, self._assembled(longer))
        is_due = self.intervals.learn_from_survey(model, surveyed)
        return self._refined(quotients, values, is_due) if some(is_due) else model

    def _refined(self, quotients: list[list[Group]], values: Values, is_due: np.ndarray) -> Model:
        """Compute the columns that are due, and again those whose step turns out far off."""
        intervals = self.intervals
        for _ in range(_ROUNDS):
            nodes = intervals.nodes()
            for targets, steps in zip(quotients, nodes, strict=True):
                self._fill_quotients(targets, values, steps, is_due)
            model, bends = self._combined(quotients, nodes, values)
            model.accuracy = intervals.accuracy
            model.is_central = intervals.is_central
            model.errors = intervals.errors(model, bends)
            is_due = ~np.isfinite(model.norms)
            if some(is_due):
                intervals.avoid(is_due)
            else:
                is_due = intervals.review(model, bends)
            if not some(is_due):
                break
        return model

    def _fill_quotients(
        self, groups: list[Group], values: Values, steps: np.ndarray, is_due: np.ndarray
    ) -> None:
        """Compute each column again that has a coordinate that is due."""
        for index, (columns, group) in enumerate(zip(self.columns, groups, strict=True)):
            if self.by_autodiff[index] or not group.values.size:
                continue
            base = group.take(values.flat)
            due = np.logical_or.reduce(is_due.take(columns.indices), axis=1)
            is_whole = every(due)
            target = group.values if is_whole else np.zeros_like(group.values)
            for column, arguments in columns.moved(self.at, values.arguments[index], steps, due):
                moved = None if arguments is None else self.call(columns.part, arguments)
                target[column] = np.nan if moved is None else moved.reshape(base.shape)
            target -= base
            target *= (1 / steps).take(columns.indices)[..., None]
            if not is_whole:
                group.values[due] = target[due]

    def _combined(
        self, quotients: list[list[Group]], nodes: list[np.ndarray], values: Values
    ) -> tuple[Model, np.ndarray | None]:
        """The model, and for central differences the norm of p - q for each column.

        From the quotients p and q at the steps a and b, the central one is (bp - aq) / (b - a).
        """
        if len(nodes) == 1:
            return self._model(values, self._assembled(quotients[0])), None
        shares = nodes[0] / (nodes[1] - nodes[0])
        centrals = []
        gaps = []
        for p, q in zip(*quotients, strict=True):
            gap = p.values - q.values
            gaps.append(p._replace(values=gap))
            centrals.append(p._replace(values=p.values + gap * shares.take(p.columns)[..., None]))
        model = self._model(values, self._assembled(centrals))
        bent = self._assembled(gaps)
        if model.weights is not None:
            bent = bent.weighted(model.weights)
        return model, np.sqrt(self.at.pooled(bent.squared_norms()))
