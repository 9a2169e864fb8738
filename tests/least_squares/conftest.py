from tests.scalings.test_sparse_factor import route  # noqa: F401
