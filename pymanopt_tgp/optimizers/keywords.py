"""The keywords that the optimizers share, declared so that editors can complete and check them.

A constructor passes those of its base class on as `**options: Unpack[...]`. The typed dictionaries
here show them to static tools, and `with_inherited` shows them to `help` and `inspect.signature`.
"""

import inspect
from collections.abc import Callable, Collection
from typing import Any, TypedDict, TypeVar

from pymanopt_tgp.optimizers.result import State
from pymanopt_tgp.support import checks


class PymanoptKeywords(TypedDict, total=False):
    """Those of `SteepestDescent`, `ConjugateGradient` and `TrustRegions`, which only warn here."""

    line_searcher: Any
    beta_rule: str
    orth_value: float
    miniter: int
    rho_prime: float
    use_rand: bool
    rho_regularization: float


class TruncationKeywords(TypedDict, total=False):
    """Those of `TrustRegions` that `TGP_Newton` heeds. On other optimizers they only warn."""

    kappa: float | None
    theta: float | None


class RunKeywords(PymanoptKeywords, total=False):
    """Those of every optimizer. `TGPOptimizer` describes them."""

    scaling: Callable | None
    callback: Callable[[State], Any] | None
    seed: int | None
    jit: bool | None
    max_time: float
    max_iterations: float | None
    min_gradient_norm: float | None
    min_step_size: float
    max_cost_evaluations: float | None
    verbosity: int
    log_verbosity: int


class NormalKeywords(TypedDict, total=False):
    """Those that add a normal component to the direction."""

    gradient: str
    normal: Any


OF_CONSTRUCTORS = PymanoptKeywords.__optional_keys__ | TruncationKeywords.__optional_keys__
OF_RUN = frozenset({"mininner", "maxinner", "Delta_bar", "Delta0"})

_Class = TypeVar("_Class", bound=type)


def _parameters(kind: type) -> dict[str, inspect.Parameter]:
    """The named parameters of a constructor and of its base classes'. The most derived wins."""
    found: dict[str, inspect.Parameter] = {}
    for base in kind.__mro__[:-1]:
        if "__init__" in vars(base):
            for name, parameter in inspect.signature(vars(base)["__init__"]).parameters.items():
                if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
                    found.setdefault(name, parameter)
    return found


def with_inherited(inherited: Any, **defaults: Any) -> Callable[[_Class], _Class]:
    """A class decorator that adds the keywords of a typed dictionary to the run-time signature.

    Args:
        inherited: The typed dictionary.
        **defaults: The defaults that this class gives them in place of its base class's.
    """

    def decorate(kind: _Class) -> _Class:
        constructor = vars(kind)["__init__"]
        signature = inspect.signature(constructor)
        names = signature.parameters.keys() | inherited.__optional_keys__
        named = [
            parameter.replace(default=defaults.get(name, parameter.default))
            for name, parameter in _parameters(kind).items()
            if name in names
        ]
        others = inspect.Parameter("pymanopt_keywords", inspect.Parameter.VAR_KEYWORD)
        constructor.__signature__ = signature.replace(parameters=[*named, others])
        return kind

    return decorate


def as_call(kind: type, values: dict[str, Any]) -> str:
    """The call of a constructor, with those of `values` that differ from its defaults."""
    given = (
        f"{name}={values[name]!r}"
        for name, parameter in _parameters(kind).items()
        if name in values and values[name] != parameter.default
    )
    return f"{kind.__name__}({', '.join(given)})"


def sift(
    owner: str, given: dict[str, Any], accepted: Collection[str], honoured: Collection[str] = ()
) -> dict[str, Any]:
    """The keywords that have an effect. Warns of the others, and refuses any that is unknown."""
    if unknown := [name for name in given if name not in accepted]:
        raise TypeError(f"{owner} has no option {', '.join(map(repr, unknown))}")
    given = {name: value for name, value in given.items() if value is not None}
    if idle := [name for name in given if name not in honoured]:
        verb = "has" if len(idle) == 1 else "have"
        checks.warn(f"{', '.join(idle)} {verb} no effect on {owner}, and can be left out")
    return {name: value for name, value in given.items() if name in honoured}
