import os
from pathlib import Path

import pytest

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

# The second worker starts halfway down the list. With these last, it has work while the first compiles `ml`.
WITHOUT_ML = ("formats/test_c", "formats/test_p", "kernels/test_", "/paper/", "runtime/", "model/")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: next((n for n, part in enumerate(WITHOUT_ML) if part in item.nodeid), -1))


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
