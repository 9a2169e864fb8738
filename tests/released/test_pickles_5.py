"""What users stored with release 0.5.0 opens whole."""

import functools

import numpy as np
import pytest
from matplotlib.figure import Figure

import pymanopt_tgp as tgp
from tests.released import test_pickles
from tests.released.make_version_3 import presets
from tests.released.make_version_5 import CASES, FITTED, fitters
from tests.released.test_calls_5 import covariance_of_line
from tests.released.test_pickles_3 import assert_is_the_preset, stored_again

pytestmark = test_pickles.pytestmark
load = functools.partial(test_pickles.load, folder="version_5")


@pytest.mark.parametrize("index", range(len(presets())))
def test_a_preset_keeps_its_settings_and_runs(index):
    assert_is_the_preset(load("presets")[index], presets()[index])


@pytest.mark.parametrize("index", range(len(fitters())))
def test_tgp_lm_keeps_its_settings_and_runs(index):
    problem, start, _ = CASES["function"]
    old = load("fitters")[index]
    for optimizer in (old, stored_again(old)):
        assert repr(optimizer) == repr(fitters()[index])
        result = optimizer.run(problem, initial_point=start)
        assert result.converged
        np.testing.assert_allclose(result.point, FITTED[:, 0], atol=1e-6)


def test_a_stored_fit_gets_its_error_bars():
    result = load("outcomes")["function"]["result"]
    found = tgp.covariance(CASES["function"][0], result)
    np.testing.assert_allclose(found, covariance_of_line(), rtol=1e-5)


@pytest.mark.parametrize("name", CASES)
class TestOutcomesOfAFit:
    @pytest.fixture
    def lowest(self, name):
        return pytest.approx(CASES[name][2])

    def test_a_result_with_its_log_and_states(self, name, lowest):
        stored = load("outcomes")[name]
        result = stored["result"]
        assert (result.status, result.cost) == (tgp.Status.CONVERGED, lowest)
        rows = result.log["iterations"]
        np.testing.assert_allclose(rows["cost"], [CASES[name][0].cost(x) for x in rows["point"]])
        assert [state.cost for state in stored["states"]] == rows["cost"][1:]
        assert repr(stored_again(result)) == repr(result)

    def test_a_partial_result_can_be_resumed(self, name, lowest):
        partial = load("outcomes")[name]["partial"]
        assert partial.status is tgp.Status.INTERRUPTED
        assert tgp.TGP_LM(verbosity=0).run(CASES[name][0], initial_point=partial).cost == lowest

    def test_what_the_tools_found(self, name, lowest):
        stored = load("outcomes")[name]
        [[run]] = stored["compare"].runs.values()
        assert (run.cost, stored["multistart"].best.cost) == (lowest, lowest)
        assert list(stored["multistart"].distinct_costs) == [(lowest, 1)]
        assert len(stored["compare"].plot(Figure().subplots()).lines) == 1
        assert not stored["diagnosis"].is_saddle
        for key in ("multistart", "compare", "diagnosis"):
            assert repr(stored_again(stored[key])) == repr(stored[key])
