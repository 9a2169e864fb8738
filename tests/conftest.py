import importlib
import os

import hypothesis
import matplotlib
import numpy as np
import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # For the processes that `pytest -n` starts.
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


@pytest.fixture(autouse=True, scope="session")
def _hide_pytorch_from_workers(tmp_path_factory):
    """pymanopt imports PyTorch, which takes seconds. No test's worker process needs it."""
    importlib.import_module("pymanopt")  # This process keeps PyTorch.
    folder = tmp_path_factory.mktemp("hidden")
    (folder / "torch.py").write_text("raise ModuleNotFoundError")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)  # The workers of joblib and Dask inherit this path.
        yield


@pytest.fixture(autouse=True)
def _seed_pymanopt():
    np.random.seed(0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)
