"""PyTorch costs that use modules and compiled functions."""

import numpy as np
import pymanopt
import pytest
from pymanopt import manifolds as m
from pymanopt.optimizers import ConjugateGradient

from pymanopt_tgp import TGP_LBFGS, TGP_Newton, compare, diagnose, multistart

torch = pytest.importorskip("torch")

SPHERE = m.Sphere(4)
A = np.array([[2.0, 1, 0, 0], [0, 3, 1, 0], [0, 0, 4, 1], [1, 0, 0, 5]])
EIGENVALUES, EIGENVECTORS = np.linalg.eigh(A.T @ A)


def by_pytorch(cost):
    return pymanopt.Problem(SPHERE, pymanopt.function.pytorch(SPHERE)(cost))


class TestACostThatUsesAModule:
    @pytest.fixture
    def problem(self):
        layer = torch.nn.Linear(4, 4, bias=False)
        layer.weight = torch.nn.Parameter(torch.tensor(A))
        yield by_pytorch(lambda x: layer(x).square().sum())
        assert layer.weight.grad is None

    def test_compare(self, problem):
        table = compare([TGP_LBFGS(), TGP_Newton()], problem, verbose=False)
        for (run,) in table.runs.values():
            assert run.cost == pytest.approx(EIGENVALUES[0])
            assert run.gradient_norm < 1e-5

    def test_multistart(self, problem):
        found = multistart(TGP_LBFGS(), problem, 2, progress=False)
        assert found.best.cost == pytest.approx(EIGENVALUES[0])

    def test_diagnose(self, problem):
        found = diagnose(problem, EIGENVECTORS[:, 0])
        assert found.lowest_curvature == pytest.approx(2 * (EIGENVALUES[1] - EIGENVALUES[0]))
        assert found.gradient_error < 1e-6


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # From the compiler's own imports.
def test_a_compiled_cost_that_pymanopt_has_run_first():
    matrix = torch.tensor(A)
    compiled = torch.compile(lambda x: (matrix @ x).square().sum().log(), backend="aot_eager")
    problem = by_pytorch(lambda x: compiled(x))
    ConjugateGradient(verbosity=0, max_iterations=2).run(problem)
    for preset in (TGP_LBFGS, TGP_Newton):
        assert preset(verbosity=0).run(problem).cost == pytest.approx(np.log(EIGENVALUES[0]))
