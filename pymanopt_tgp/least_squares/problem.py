"""`least_squares_problem`: a sum of squares as an ordinary pymanopt `Problem`.

If all its functions are written for one autodiff library, so is its cost, and that library gives
the derivatives. Otherwise the gradient is J'r, from the user's Jacobian or by central differences.
`TGP_LM` uses neither, but the attribute `tgp_residuals`.
"""

from collections.abc import Callable
from typing import Any

from pymanopt import Problem
from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp.least_squares.functions import PlainProblem, traceable_cost
from pymanopt_tgp.least_squares.residuals import losses
from pymanopt_tgp.least_squares.residuals.libraries import library_of
from pymanopt_tgp.least_squares.residuals.parts import Definition, Source
from pymanopt_tgp.least_squares.residuals.terms import Terms
from pymanopt_tgp.support import bridge, checks


def least_squares_problem(
    manifold: Manifold,
    residuals: Callable | Terms | list,
    *,
    jacobian: Callable | None = None,
    loss: str = "linear",
    f_scale: float = 1.0,
) -> Problem:
    """Make the `Problem` with the cost sum(f_scale^2 rho(r^2 / f_scale^2)) / 2.

    Args:
        manifold: The manifold.
        residuals: A function of the cost's arguments that returns a real or complex array of any
            shape, or a `Terms`, or a list of these. A plain function is differenced. One with
            pymanopt's decorator for autograd, JAX or PyTorch is differentiated by that library.
            The masked entries of a masked array are left out.
        jacobian: For one function on a real manifold, a function of the same arguments. It returns
            a dense or sparse matrix, with a row for each residual and a column for each entry of
            the point, flattened factor by factor.
        loss: The function rho: "linear", "soft_l1", "huber", "cauchy" or "arctan", as in SciPy.
        f_scale: The size of a residual at which the loss sets in.
    """
    if not isinstance(manifold, Manifold):
        raise TypeError(f"manifold must be a pymanopt manifold, got {manifold!r}")
    sources = _sources(
        residuals, losses.Loss(losses.checked_name(loss), losses.checked_scale(f_scale))
    )
    checks.optional_function("jacobian", jacobian)
    if jacobian and (len(sources) > 1 or sources[0].select):
        raise ValueError("jacobian is for residuals that are one function, not Terms or a list")
    if jacobian:
        jacobian = library_of(jacobian).for_numpy(bridge.undecorated(jacobian), jit=False)
    definition = Definition(manifold, sources, jacobian, isinstance(residuals, list | tuple))
    library = sources[0].library
    if library.has_autodiff and not jacobian and all(each.library is library for each in sources):
        problem = Problem(
            manifold, library.decorator(manifold)(traceable_cost(definition, library))
        )
    else:
        problem = PlainProblem(definition)
    problem.tgp_residuals = definition
    return problem


def _sources(residuals: Any, default: losses.Loss) -> tuple[Source, ...]:
    if not isinstance(residuals, list | tuple):
        return (_source("residuals", residuals, default),)
    if not residuals:
        raise ValueError("residuals must hold at least one function or Terms")
    return tuple(_source(f"residuals[{i}]", each, default) for i, each in enumerate(residuals))


def _source(name: str, given: Any, default: losses.Loss) -> Source:
    function = given
    select = None
    loss = default
    if isinstance(given, Terms):
        function = given.function
        select = bridge.undecorated(given.select)
        loss = losses.Loss(given.loss or default.name, given.f_scale or default.f_scale)
    if not callable(function):
        raise TypeError(f"{name} must be a function or a Terms, got {given!r}")
    return Source(name, bridge.undecorated(function), select, library_of(function), loss)
