"""`covariance`: how well the data determine the entries of a point.

In the coordinates of the tangent space the covariance C is sigma^2 (J'J)^-1 for least squares, and
the inverse Hessian for any other cost. That of the entries is E C E', where E is their derivative
with respect to the coordinates. Coordinates that are held at a bound count as known.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from pymanopt import Problem
from pymanopt.optimizers.optimizer import OptimizerResult

from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.least_squares.algebra.components import MOST_DENSE_ENTRIES
from pymanopt_tgp.least_squares.residuals.selection import Pick, all_picks, picks
from pymanopt_tgp.least_squares.uncertainty.inverses import Inversion, invert_least_squares
from pymanopt_tgp.least_squares.uncertainty.likelihood import invert_hessian
from pymanopt_tgp.manifolds.stacking import has_like_factors
from pymanopt_tgp.optimizers.stacked import stacked
from pymanopt_tgp.support import bridge, checks
from pymanopt_tgp.support.arrays import Point

# An error names at most this many entries.
_MOST_NAMED = 12


def covariance(
    problem: Problem, point: Any, *, of: Callable | None = None, absolute_sigma: bool = False
) -> np.ndarray:
    """The covariance matrix of the real entries of a minimum, flattened factor by factor.

    For a problem from `least_squares_problem` it follows SciPy's `curve_fit`. Any other cost is
    taken as a negative log-likelihood, and it is the inverse of the Riemannian Hessian. A complex
    entry is two real ones in a row. An entry that is held at a bound has a variance of zero.

    Args:
        problem: The problem.
        point: The minimum, or a result.
        of: Takes the cost's arguments, and picks entries by indexing. The default is all.
        absolute_sigma: Whether each residual has been divided by its standard deviation. If not,
            their common variance is estimated from the cost. Other costs ignore this.

    Raises:
        ValueError: If the data do not determine some of these entries. The message names them.
    """
    checks.problem(problem)
    checks.optional_function("of", of)
    checks.flag("absolute_sigma", absolute_sigma)
    manifold = problem.manifold
    names = _argument_names(problem)
    point = point.point if isinstance(point, OptimizerResult) else point
    point = geometry_of(manifold).read(point, "point")
    to_users = None
    if has_like_factors(manifold):
        problem, point, to_users = stacked(problem, point, None)

    def to_arguments(at: Point) -> Any:
        return bridge.to_arguments(manifold, to_users(at) if to_users else at)

    arguments = all_picks(point, to_arguments)
    wanted = picks(of, "of", point, to_arguments) if of else arguments
    if not wanted:
        raise ValueError("covariance needs points that consist of arrays")
    numbers = np.concatenate([pick.real_numbers() for pick in wanted])
    if len(numbers) ** 2 > MOST_DENSE_ENTRIES:
        raise ValueError(
            f"A covariance of {len(numbers):,} entries is too large: pick some with of="
        )
    inversion: Inversion
    with np.errstate(all="ignore"):
        if hasattr(problem, "tgp_residuals"):
            inversion = invert_least_squares(problem, point, numbers, absolute_sigma)
        else:
            inversion = invert_hessian(problem, point, numbers)
    if inversion.is_undetermined.any():
        listed = _listed(numbers[inversion.is_undetermined], arguments, names)
        raise ValueError(
            f"The data do not determine {listed}. Fix what is free, by a prior or by equal bounds "
            "in a Box, or leave these entries out with of="
        )
    return (inversion.matrix + inversion.matrix.T) / 2


def _argument_names(problem: Problem) -> list[str]:
    """The names in the signature of the user's function, as far as it has any."""
    _, function = bridge.undecorated_cost(problem)
    if hasattr(problem, "tgp_residuals"):
        source = problem.tgp_residuals.sources[0]
        function = source.select or source.function
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # A built-in function may have no signature.
        return []
    return [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]


def _listed(numbers: np.ndarray, arguments: list[Pick], names: list[str]) -> str:
    """The entries with these numbers, written like `t[3, 0]`."""
    found = []
    for index, pick in enumerate(arguments):
        name = names[index] if index < len(names) else f"arguments[{index}]"
        is_listed = np.isin(pick.numbers, numbers)
        if pick.dtype.kind == "c":
            is_listed |= np.isin(pick.numbers + 1, numbers)
        found += [f"{name}{entry or ''}" for entry in np.argwhere(is_listed).tolist()]
    more = f" and {len(found) - _MOST_NAMED} more" if len(found) > _MOST_NAMED else ""
    return ", ".join(found[:_MOST_NAMED]) + more
