"""The keywords of pymanopt's own solvers, which every optimizer here accepts."""

import sys
import warnings
from collections.abc import Collection
from typing import Any

OF_CONSTRUCTORS = frozenset(
    {"line_searcher", "beta_rule", "orth_value"}
    | {"miniter", "kappa", "theta", "rho_prime", "use_rand", "rho_regularization"}
)
OF_RUN = frozenset({"mininner", "maxinner", "Delta_bar", "Delta0"})


def sift(
    owner: str, given: dict[str, Any], accepted: Collection[str], honoured: Collection[str] = ()
) -> dict[str, Any]:
    """The keywords that have an effect. Warns of the others, and refuses any that is unknown."""
    if unknown := [name for name in given if name not in accepted]:
        raise TypeError(f"{owner} has no option {', '.join(map(repr, unknown))}")
    given = {name: value for name, value in given.items() if value is not None}
    if idle := [name for name in given if name not in honoured]:
        verb = "has" if len(idle) == 1 else "have"
        message = f"{', '.join(idle)} {verb} no effect on {owner}, and can be left out"
        warnings.warn(message, stacklevel=_depth_of_caller())
    return {name: value for name, value in given.items() if name in honoured}


def _depth_of_caller() -> int:
    frame, depth = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("pymanopt_tgp."):
        frame, depth = frame.f_back, depth + 1
    return depth
