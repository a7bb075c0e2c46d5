import pytest
from threadpoolctl import threadpool_limits


def pytest_configure(config):
    """In setup.cfg this filter would import the package before coverage starts to measure it."""
    config.addinivalue_line("filterwarnings", "error::wocrstats.exceptions.WOCRWarning")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The matrices here are small, and on a busy machine more threads only wait on each other."""
    with threadpool_limits(1):
        yield
