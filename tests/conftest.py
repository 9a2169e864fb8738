import hypothesis
import matplotlib
import numpy as np
import pytest

matplotlib.use("Agg")
hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=20,
    database=None,
    phases=[hypothesis.Phase.explicit, hypothesis.Phase.generate],
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seed_pymanopt():
    np.random.seed(0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)
