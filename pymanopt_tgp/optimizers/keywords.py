"""The keywords that the optimizers share, declared so that editors can complete and check them.

A constructor takes them as `**options: Unpack[...]`. The typed dictionaries here show them to
static tools, and `takes` shows them to `help` and `inspect.signature`.
"""

import inspect
from collections.abc import Callable, Collection
from typing import Any, TypedDict, TypeVar

from pymanopt_tgp.solver.result import State
from pymanopt_tgp.step.trial import TrialStep
from pymanopt_tgp.support import checks
from pymanopt_tgp.support.options import Options


class PymanoptKeywords(TypedDict, total=False):
    """Keywords of `SteepestDescent`, `ConjugateGradient` and `TrustRegions`.

    They are accepted so that programs for pymanopt run, with a warning that they have no effect.
    """

    line_searcher: Any
    beta_rule: str
    orth_value: float
    miniter: int
    rho_prime: float
    use_rand: bool
    rho_regularization: float
    kappa: float | None  # `TGP_Newton` heeds these two.
    theta: float | None


class RunKeywords(TypedDict, total=False):
    """Those of every optimizer."""

    callback: Callable[[State], Any] | None
    seed: int | None
    max_time: float
    max_iterations: float | None
    min_gradient_norm: float | None
    min_step_size: float
    max_cost_evaluations: float | None
    verbosity: int
    log_verbosity: int


class LeastSquaresKeywords(RunKeywords, PymanoptKeywords, total=False):
    """Those of `TGP_LM`, which has a scaling of its own."""

    jit: bool | None


class PresetKeywords(RunKeywords, PymanoptKeywords, total=False):
    """Those of every preset."""

    scaling: Callable | None
    jit: bool | None


class NormalKeywords(PresetKeywords, total=False):
    """The keywords of every preset, and those that add a normal component to the direction."""

    gradient: str
    normal: Any


class BacktrackingKeywords(PresetKeywords, total=False):
    """The keywords of every preset, and those of a line search."""

    trial_step: TrialStep | float | Callable[[int], float] | None
    sufficient_decrease: float | None
    contraction_factor: float | None
    max_backtracks: int
    leave_saddles: bool


class SearchKeywords(BacktrackingKeywords, NormalKeywords, total=False):
    """The keywords of the presets that search along a projection onto the manifold."""

    explore: bool


class CurvatureKeywords(SearchKeywords, total=False):
    """Those of `TGP_LBFGS` and `TGP_Newton`, which may estimate the Hessian."""

    max_memory: float | None


_Class = TypeVar("_Class", bound=type)
_Parameter = inspect.Parameter


def takes(shared: Any, **defaults: Any) -> Callable[[_Class], _Class]:
    """A class decorator that adds keywords to the constructor's signature, and to `_keywords`.

    Args:
        shared: The typed dictionary of the keywords that the constructor passes on.
        **defaults: Those that differ from the defaults in `Options`.
    """

    def decorate(kind: _Class) -> _Class:
        constructor = vars(kind)["__init__"]
        signature = inspect.signature(constructor)
        *own, _ = signature.parameters.values()
        added = [
            _Parameter(
                name,
                _Parameter.KEYWORD_ONLY,
                default=defaults.get(name, getattr(Options, name)),
                annotation=shared.__annotations__[name],
            )
            for name in Options.__annotations__
            if name in shared.__optional_keys__ - PymanoptKeywords.__optional_keys__
        ]
        kind._keywords = {each.name: each.default for each in own[1:] + added}  # type: ignore[attr-defined]
        others = [_Parameter("pymanopt_keywords", _Parameter.VAR_KEYWORD)] * (
            shared is not RunKeywords
        )
        constructor.__signature__ = signature.replace(parameters=own + added + others)
        return kind

    return decorate


def sift(
    owner: str, given: dict[str, Any], heeded: Collection[str], accepted: Collection[str]
) -> dict[str, Any]:
    """The keywords that are `heeded`. Warns of others that are `accepted`, and refuses the rest."""
    others = {name: value for name, value in given.items() if name not in heeded}
    if unknown := [name for name in others if name not in accepted]:
        raise TypeError(f"{owner} has no option {', '.join(map(repr, unknown))}")
    if idle := [name for name, value in others.items() if value is not None]:
        verb = "has" if len(idle) == 1 else "have"
        checks.warn(f"{', '.join(idle)} {verb} no effect on {owner}, and can be left out")
    return {name: value for name, value in given.items() if name in heeded}
