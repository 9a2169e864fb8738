import importlib
import os

import hypothesis
import matplotlib
import numpy as np
import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Each process of `pytest -n` has one core.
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
def _hide_pytorch_from_new_processes(tmp_path_factory):
    """pymanopt imports PyTorch, which takes seconds. No test's worker process needs it."""
    importlib.import_module("pymanopt")  # This process keeps PyTorch.
    folder = tmp_path_factory.mktemp("hidden")
    (folder / "torch.py").write_text("raise ModuleNotFoundError")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)  # For the workers of joblib and Dask.
        patch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)  # For `subprocess`.
        yield


@pytest.fixture(autouse=True)
def _seed_pymanopt():
    np.random.seed(0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)
