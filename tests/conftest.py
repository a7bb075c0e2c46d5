import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The matrices here are small, and on a busy machine more threads only wait on each other."""
    with threadpool_limits(1):
        yield
