"""`covariance`: how well the data determine a point, or any quantities that follow from it.

In the coordinates of the tangent space the covariance C is sigma^2 (J'J)^-1 for least squares
(`fits`), and the inverse Hessian for any other cost (`likelihood`). That of the `quantities` is
E C E', where E is their derivative. Coordinates that are held at a bound count as known.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from pymanopt import Problem
from pymanopt.optimizers.optimizer import OptimizerResult

from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.least_squares.algebra.components import MOST_DENSE_ENTRIES
from pymanopt_tgp.least_squares.residuals.selection import Pick, all_picks
from pymanopt_tgp.least_squares.uncertainty.fits import Fit, Options
from pymanopt_tgp.least_squares.uncertainty.inverses import (
    Curvature,
    Estimate,
    inverse_within_bounds,
)
from pymanopt_tgp.least_squares.uncertainty.likelihood import Likelihood
from pymanopt_tgp.least_squares.uncertainty.quantities import (
    Derived,
    Entries,
    Quantities,
    quantities_of,
)
from pymanopt_tgp.manifolds.stacking import has_like_factors
from pymanopt_tgp.optimizers.stacked import stacked
from pymanopt_tgp.support import arrays, bridge, checks
from pymanopt_tgp.support.arrays import Point

# A message names at most this many entries or rows.
_MOST_NAMED = 12
_NOISE = (
    "noise in the function is too large for this fit. Compute it more precisely, as by a smaller "
    "rtol in an ODE solver. If it is exact, it is far from linear over the error bars"
)
_CURVATURE = (
    "curvature makes the model far from linear within a tenth of a standard deviation. Fix or "
    "remove an unknown that the data hardly determine, or refit resampled data"
)


def covariance(
    problem: Problem,
    point: Any,
    *,
    of: Callable | None = None,
    absolute_sigma: bool = False,
    by_row: bool = False,
) -> np.ndarray:
    """The covariance matrix of the real entries of a minimum, flattened factor by factor.

    For a problem from `least_squares_problem` it follows SciPy's `curve_fit`. Any other cost is
    taken as a negative log-likelihood, and it is the inverse of the Riemannian Hessian. A complex
    entry is two real ones in a row. An entry that is held at a bound has a variance of zero. If
    noise or curvature makes the result unreliable, a warning says so.

    Args:
        problem: The problem.
        point: The minimum, or a result.
        of: A smooth function of the cost's arguments, which returns an array or a tuple of arrays.
            The covariance is then that of their entries. Beyond 4,000 unknowns it may only index.
        absolute_sigma: Whether each residual has been divided by its standard deviation. If not,
            their common variance is estimated from the cost. Other costs ignore this.
        by_row: Whether to return an array (n, d, d), with one matrix for each of the n rows of the
            arrays, which have d real entries to a row in all. Each independent fit then has its own
            variance. A row that the data do not determine is NaN, with one warning for all.

    Raises:
        ValueError: If the data do not determine some of the entries, unless `by_row` is set. Also
            for a result with an active constraint.
    """
    checks.problem(problem)
    checks.optional_function("of", of)
    options = Options(
        checks.flag("absolute_sigma", absolute_sigma),
        checks.flag("by_row", by_row),
        _was_compiled(point),
    )
    if isinstance(point, OptimizerResult):
        _refuse_active_constraints(point)
        point = point.point
    manifold = problem.manifold
    names = _argument_names(problem)
    point = geometry_of(manifold).read(point, "point")
    to_users = None
    if has_like_factors(manifold):
        problem, point, to_users = stacked(problem, point, None)

    def to_arguments(at: Point) -> Any:
        return bridge.to_arguments(manifold, to_users(at) if to_users else at)

    arguments = _named(all_picks(point, to_arguments), names)
    with np.errstate(all="ignore"):
        quantities: Quantities
        if of:
            quantities = quantities_of(of, point, to_arguments, manifold.dim, by_row, arguments)
        else:
            quantities = Entries([*arguments.values()], by_row, arguments)
        if quantities.count * quantities.size > MOST_DENSE_ENTRIES:
            raise ValueError(
                f"A covariance of {quantities.count:,} entries is too large: pick some with of="
                + ("" if by_row else ", or ask for a matrix for each row with by_row=True")
            )
        if not quantities.count:
            return np.zeros((0, 0))
        curvature: Curvature
        if hasattr(problem, "tgp_residuals"):
            curvature = Fit(problem, point, options)
        else:
            curvature = Likelihood(problem, point)
        inverse = inverse_within_bounds(curvature)
        rates = quantities.rates(curvature.at, curvature.axes)
        estimate = curvature.checked(inverse, rates, inverse.estimate(rates))
    if isinstance(quantities, Derived):
        estimate.is_undetermined[quantities.is_missing()] = True
    estimate = estimate._replace(blocks=(estimate.blocks + estimate.blocks.swapaxes(1, 2)) / 2)
    return _rows(estimate) if by_row else _whole(estimate, quantities)


def _whole(estimate: Estimate, quantities: Quantities) -> np.ndarray:
    """The one matrix, after any error or warning."""
    if estimate.is_undetermined.any():
        is_hidden = (estimate.is_undetermined & estimate.is_noisy).any()
        raise ValueError(
            f"The data do not determine {_listed(quantities.names(estimate.is_undetermined))}. "
            "Fix what is free, by a prior or by equal bounds in a Box, or leave these entries out "
            "with of=" + (f". Or else {_NOISE}" if is_hidden else "")
        )
    for flags, cause in ((estimate.is_noisy, _NOISE), (estimate.is_curved, _CURVATURE)):
        if flags.any():
            listed = _listed(quantities.names(flags))
            checks.warn(f"The error bars of {listed} are unreliable, since {cause}")
    return estimate.blocks[0]


def _rows(estimate: Estimate) -> np.ndarray:
    """The blocks, with NaN for the undetermined ones, after one warning for all that is amiss."""
    blocks, *flags = estimate
    is_undetermined, is_noisy, is_curved = (
        np.logical_or.reduce(each.reshape(len(blocks), -1), axis=1) for each in flags
    )

    def rows(is_listed: np.ndarray) -> str:
        listed = _listed([*map(str, np.flatnonzero(is_listed))])
        return f"{is_listed.sum():,} of {len(blocks):,} rows ({listed})"

    sentences = []
    if is_undetermined.any():
        sentences.append(f"The data do not determine {rows(is_undetermined)}, which are NaN")
    if (is_undetermined & is_noisy).any():
        sentences.append(f"It may be that {_NOISE}")
    for is_unreliable, cause in ((is_noisy, _NOISE), (is_curved, _CURVATURE)):
        if (is_listed := is_unreliable & ~is_undetermined).any():
            sentences.append(f"The error bars of {rows(is_listed)} are unreliable, since {cause}")
    if sentences:
        checks.warn(". ".join(sentences))
    blocks[is_undetermined] = np.nan
    return blocks


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def _refuse_active_constraints(result: OptimizerResult) -> None:
    """The problem does not know the constraints of `AugmentedLagrangian`, but its result does."""

    def multipliers(kind: str) -> np.ndarray:
        found = getattr(result, f"{kind}_multipliers", None)
        leaves = [] if found is None else arrays.leaves(found)
        return np.concatenate([np.empty(0), *map(np.ravel, leaves)])

    if multipliers("equality").size or multipliers("inequality").any():
        raise ValueError(
            "A constraint is active at this result, and the covariance would ignore it. Put the "
            "tie into the model, so that it has fewer unknowns, and get the tied ones with of=. "
            "Write a bound as a Box"
        )


def _was_compiled(point: Any) -> bool:
    """Whether this is the result of a run with `jit=True`."""
    log = getattr(point, "log", None) if isinstance(point, OptimizerResult) else None
    parameters = (log or {}).get("optimizer_parameters") or {}
    return bool(parameters.get("jit"))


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


def _named(arguments: list[Pick], names: list[str]) -> dict[str, Pick]:
    if not arguments:
        raise ValueError("covariance needs points that consist of arrays")
    others = [f"arguments[{index}]" for index in range(len(names), len(arguments))]
    return dict(zip(names + others, arguments, strict=False))
