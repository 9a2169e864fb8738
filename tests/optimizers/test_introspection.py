"""What an editor or a notebook shows of the optimizers and their results."""

import copy
import inspect
import pickle

import numpy as np
import pytest
from pymanopt import manifolds as m

import pymanopt_tgp as tgp
from pymanopt_tgp.optimizers import presets
from tests.helpers import EVERY, over, ray
from tests.zoo import distance_problem

CLASSES = [kind for kind in map(vars(tgp).get, tgp.__all__) if isinstance(kind, type)]


@pytest.mark.parametrize("kind", CLASSES)
def test_the_source_of_each_class_is_found(kind):
    assert f"class {kind.__name__}" in inspect.getsource(kind)


@over(EVERY)
def test_the_signature_has_each_keyword_with_its_default(make):
    parameters = inspect.signature(make.func).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
    assert {"max_iterations", "min_gradient_norm", "scaling", "seed"} <= defaults.keys()
    assert ("normal" in defaults) == (make.func is not tgp.RiemannianLBFGS)
    assert vars(make.func(**defaults | make.keywords)) == vars(make())


@over(EVERY)
def test_static_tools_see_the_same_keywords(make):
    *own, options = inspect.signature(make.func.__init__).parameters
    written = make.func.__init__.__code__
    explicit = written.co_varnames[: written.co_argcount + written.co_kwonlyargcount]
    typed = getattr(presets, make.func.__init__.__annotations__["options"][len("Unpack[") : -1])
    idle = typed.__optional_keys__ - set(own)
    assert set(own) <= {*explicit, *typed.__optional_keys__}
    with pytest.warns(UserWarning, match="have no effect"):
        make(**dict.fromkeys(idle, 1))
    assert options == "pymanopt_keywords"


@pytest.mark.parametrize(
    "call",
    [
        "TGP_A()",
        "TGP_Newton()",
        "RiemannianLBFGS()",
        "TGP_F(step_size=0.1)",
        "TGP_LBFGS(memory=3, explore=True, seed=0, max_iterations=7)",
        "TGP_NA(trial_step=GrowShrink(initial=0.5), min_gradient_norm=1e-06)",
        "TGP_Newton(kappa=0.5, max_cost_evaluations=100, verbosity=0)",
    ],
)
def test_the_repr_is_the_call_without_its_defaults(call):
    optimizer = eval(call, vars(tgp))
    assert repr(optimizer) == repr(pickle.loads(pickle.dumps(optimizer))) == call
    assert str(optimizer) == call.partition("(")[0]


def test_a_subclass_with_a_constructor_of_its_own():
    class Patient(tgp.TGP_A):
        def __init__(self, label, **options):
            super().__init__(max_iterations=5000, **options)

    assert repr(copy.copy(Patient("slow"))) == "Patient(max_iterations=5000)"
    assert list(inspect.signature(Patient).parameters) == ["label", "options"]


def test_a_result_prints_as_a_summary():
    product = distance_problem(m.Product([m.Sphere(50)] * 2), [np.ones(50)] * 2)
    for problem, point in ((ray(500), "array of shape (500,)"), (product, "2 factors")):
        result = tgp.TGP_LBFGS(verbosity=0, log_verbosity=1).run(problem)
        assert len(str(result)) < 500
        for part in ("status: CONVERGED", f"iterations: {result.iterations}", point):
            assert part in str(result)
