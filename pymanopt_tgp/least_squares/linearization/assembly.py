"""Fills a Jacobian part by part, by autodiff or with difference quotients.

A "part" is one of the problem's residual functions: a plain one, or a `Terms`. Its derivatives are
one `Group`. The Jacobian is dense if some part is a plain function, or if the problem is one small
component.
"""

from typing import Any

import numpy as np

from pymanopt_tgp.least_squares.algebra.components import Components, components_of
from pymanopt_tgp.least_squares.algebra.nodes import Graph
from pymanopt_tgp.least_squares.linearization.columns import columns_of
from pymanopt_tgp.least_squares.linearization.coordinates import Coordinates
from pymanopt_tgp.least_squares.linearization.jacobians import (
    LONG_ROW,
    DenseJacobian,
    Group,
    Jacobian,
    SparseJacobian,
)
from pymanopt_tgp.least_squares.residuals.evaluator import Evaluator
from pymanopt_tgp.least_squares.residuals.parts import Values
from pymanopt_tgp.support import checks
from pymanopt_tgp.support.flags import every


class Assembly:
    """The Jacobians of one run. `begin` starts one, and the `fill` methods compute its groups.

    Args:
        evaluator: Its residuals have been called once.
        at: The coordinates at the start.

    Attributes:
        by_autodiff: For each part, whether autodiff differentiates it.
        components: The groups of unknowns that share no term.
        graph: The graph of J'J if all parts are `Terms`, and otherwise None.
    """

    def __init__(self, evaluator: Evaluator, at: Coordinates) -> None:
        parts = evaluator.residuals.parts
        self._evaluator = evaluator
        self._columns = [columns_of(part, evaluator.definition, at) for part in parts]
        ends = np.cumsum([part.size for part in parts]).tolist()
        self._rows = [slice(end - part.size, end) for part, end in zip(parts, ends, strict=True)]
        self._shape = ends[-1], at.count
        self.by_autodiff = [part.library.has_autodiff for part in parts]
        self.graph: Graph | None = None
        is_observed = evaluator.residuals.is_observed()
        if all(part.picks for part in parts):
            groups = [group for group in self.begin() if group.values.size]
            self.graph = Graph(groups, at.count)
            self.components = components_of(groups, self.graph, is_observed)
        else:
            self.components = Components(at.count, is_observed, is_dense=True)

    def begin(self, is_wanted: np.ndarray | None = None) -> list[Group]:
        """An empty group for each part, for the terms whose coordinates are wanted, or for all."""
        self._terms: list[Any] = []
        groups = []
        for columns, span in zip(self._columns, self._rows, strict=True):
            indices = columns.indices
            width = columns.part.size // (indices.shape[1] or 1)
            terms: Any = slice(None)
            rows: Any = span
            if is_wanted is not None and indices.size:
                terms = np.flatnonzero(is_wanted[indices[0]])
                rows = (span.start + width * terms[:, None] + np.arange(width)).ravel()
                indices = indices[:, terms]
            self._terms.append(terms)
            groups.append(Group(rows, indices, _empty(len(indices), indices.shape[1], width)))
        return groups

    def fill_by_autodiff(self, groups: list[Group], at: Coordinates, values: Values) -> None:
        """Compute the groups that autodiff differentiates. They must have all their terms."""
        embedding = at.embedding()
        for index in np.flatnonzero(self.by_autodiff):
            columns = self._columns[index]
            arguments = values.arguments[index]
            part = columns.part
            target = groups[index].values
            try:
                derivative = self._evaluator.call(part.library.derivative, part.function, arguments)
                for column, directions in columns.directions(embedding, arguments):
                    rates = derivative and self._evaluator.within_domain(derivative, directions)
                    target[column].flat = np.nan if rates is None else part.read(rates)
            except (RuntimeError, TypeError) as error:  # NotImplementedError is a RuntimeError.
                reason = str(error).partition("\n")[0]
                checks.warn(
                    f"Differences stand in for autodiff, which fails on {part.name}: {reason}"
                )
                self.by_autodiff[index] = False

    def fill_quotients(
        self,
        groups: list[Group],
        at: Coordinates,
        values: Values,
        steps: np.ndarray,
        is_due: np.ndarray,
    ) -> None:
        """Compute (r(x + h) - r(x)) / h for the steps h, in each column with a due coordinate."""
        for index, (columns, group) in enumerate(zip(self._columns, groups, strict=True)):
            if self.by_autodiff[index] or not group.values.size:
                continue
            base = group.take(values.flat)
            terms = self._terms[index]
            due = np.logical_or.reduce(is_due.take(group.columns), axis=1)
            shape = -1, base.shape[1]
            is_whole = every(due)
            target = group.values if is_whole else np.zeros_like(group.values)
            for column, arguments in columns.moved(at, values.arguments[index], steps, due):
                moved = None if arguments is None else self._evaluator.call(columns.part, arguments)
                target[column] = np.nan if moved is None else moved.reshape(shape)[terms]
            target -= base
            target *= (1 / steps).take(group.columns)[..., None]
            if not is_whole:
                group.values[due] = target[due]

    def jacobian(self, groups: list[Group]) -> Jacobian:
        """The matrix of these groups. It may share their memory."""
        if len(groups) == 1 and not self._columns[0].part.picks:
            return DenseJacobian(groups[0].values[:, 0])
        jacobian = SparseJacobian([group for group in groups if group.values.size], self._shape)
        is_dense = self.components.count == 1 and self.components.is_small[0]
        return jacobian.dense() if is_dense else jacobian


def _empty(count: int, terms: int, width: int) -> np.ndarray:
    """An array of shape (count, terms, width). In memory, terms with few residuals vary fastest."""
    if width >= min(terms, LONG_ROW):
        return np.empty((count, terms, width))
    return np.empty((count, width, terms)).swapaxes(1, 2)
