from tests.support.test_sparse_factor import route  # noqa: F401
