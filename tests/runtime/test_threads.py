"""One BLAS thread a process, whatever is set for other libraries."""

import os
import subprocess
import sys

import pytest

COMMAND = """
from risflow.cli.main import main
try:
    main(["--version"])
except SystemExit:
    import numpy
"""
BLOCK = "import numpy; from risflow.runtime.tuning import use_one_thread; use_one_thread()"
COUNT = "import threadpoolctl; print(max(each['num_threads'] for each in threadpoolctl.threadpool_info()))"


@pytest.mark.skipif((os.cpu_count() or 1) < 2, reason="one core has one thread anyway")
@pytest.mark.parametrize("start", [COMMAND, BLOCK], ids=["command", "block"])
@pytest.mark.parametrize(
    ("variables", "threads"),
    [({"MKL_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}, "1"), ({"OPENBLAS_NUM_THREADS": "2"}, "2")],
)
def test_only_its_own_variable_gives_openblas_more(start, variables, threads):
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")} | variables
    output = subprocess.check_output([sys.executable, "-c", f"{start}\n{COUNT}"], env=environment, text=True)
    assert output.split()[-1] == threads
