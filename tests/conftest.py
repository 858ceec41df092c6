import os
from pathlib import Path

import pytest

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ["RISFLOW_CHECK_TYPES"] = "1"  # see kernels/direct.py


def pytest_configure(config):
    """Before several workers start. They then all load the same kernels, and agree to the last digit."""
    if config.getoption("numprocesses", None):
        from risflow.kernels import ahead

        ahead.compile_ahead(*{user for each in ahead.all_listed() for user in each.needed_by})


@pytest.fixture(autouse=True)
def nothing_has_been_told():
    from risflow import errors

    errors.told.clear()


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "captures").is_dir():
        pytest.skip("the reference captures and drives (../shared) are not beside this checkout")
    return folder
