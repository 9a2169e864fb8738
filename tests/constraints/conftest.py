import pytest


@pytest.fixture(autouse=True)
def _jax_in_double_precision(request):
    if "jax" not in request.node.name:
        yield
        return
    pytest.importorskip("jax")
    from pymanopt_tgp.evaluation.backends.jax import JaxBackend

    with JaxBackend.using("single" not in request.node.name):
        yield
