"""The kernel cache and the hook, on a tiny kernel in a private copy of the package."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import risflow
from risflow.estimation.methods import PATH_METHODS
from risflow.kernels import ahead, cache

TINY = """
from risflow.kernels.jit import kernel
from risflow.kernels.offset import (
    offset,
)

@kernel
def double(x):
    return 2 * x + offset()

@kernel
def triple(x):
    return x + double(x)
"""
OFFSET = "from risflow.kernels.jit import inlined\n\n@inlined\ndef offset():\n    return {}\n"
RUN = "from risflow.kernels.tiny import *; print(triple(5), sum(triple.stats.cache_hits.values()))"


@pytest.fixture
def package(tmp_path):
    wanted = {"__init__.py", "__init__.pyi", "errors.py", "kernels", "jit.py", "cache.py", "compiler.py"}
    wanted |= {"allocation.py", "borrowing.py", "ahead.py"}
    copy = shutil.copytree(Path(risflow.__file__).parent, tmp_path / "risflow", ignore=lambda _, all: set(all) - wanted)
    (copy / "kernels/tiny.py").write_text(TINY)
    (copy / "kernels/offset.py").write_text(OFFSET.format(0))
    return copy


def run(package, code=RUN, **variables):
    environment = {name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "PYTHONPATH")}
    environment |= {"PYTHONDONTWRITEBYTECODE": "1", **variables}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=package.parent, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), done.stderr


def test_it_is_used_until_a_helper_in_another_file_changes(package):
    assert [run(package), run(package)] == [("15 0", ""), ("15 1", "")]
    (package / "kernels/offset.py").write_text(OFFSET.format(1))
    assert run(package) == ("16 0", "")
    assert len(list(package.glob("kernels/__pycache__/kernels.tiny-*"))) == 1


def test_a_damaged_file_is_compiled_again(package, tmp_path):
    code = f"""{RUN}
from pathlib import Path
import importlib, risflow.kernels.tiny as tiny
def flipped(data):
    at = data.index(b"ELF") + 80  # in the machine code
    return data[:at] + bytes(16) + data[at + 16:]
for suffix, damage in [("nbi", lambda data: b""), ("nbc", lambda data: data[:99]), ("nbc", flipped), ("nbc", bytes)]:
    (file,) = Path("elsewhere").rglob(f"*triple*.{{suffix}}")
    file.write_bytes(damage(file.read_bytes()))
    print(importlib.reload(tiny).triple(5), sum(tiny.triple.stats.cache_hits.values()))
"""
    assert run(package, code, NUMBA_CACHE_DIR=str(tmp_path / "elsewhere")) == ("15 0\n" * 4 + "15 1", "")
    assert not list(package.rglob("*.nbi"))


@pytest.mark.parametrize("home_is_usable", [True, False])
def test_where_it_cannot_be_written_it_moves_and_says_so_once(package, tmp_path, home_is_usable):
    (blocker := package / "kernels/__pycache__").touch()  # unlike permissions, this stops root too
    home = tmp_path / "home" if home_is_usable else blocker
    output, errors = run(package, XDG_CACHE_HOME=str(home), TMPDIR=str(tmp_path))
    place = home / "risflow" if home_is_usable else tmp_path / f"risflow-kernels-{os.getuid()}"
    assert (output, errors.count(f"kernels are kept in {place};"), errors.count("Warning")) == ("15 0", 1, 1)
    assert list(place.rglob("*triple*.nbc"))


@pytest.mark.parametrize(
    "change",
    [
        "import numba.core.codegen as codegen; del codegen.JITCodeLibrary",
        "import risflow.kernels.borrowing as hook; hook._Lower.init = lambda self: self.renamed",
    ],
)
def test_if_numba_changes_inside_kernels_run_without_the_hook_and_say_so_once(package, change):
    output, errors = run(package, f"{change}; {RUN}")
    assert (output, errors.count("runs without its hook"), errors.count("Warning")) == ("15 0", 1, 1)


def test_listed_kernels_are_compiled_ahead_and_a_stale_entry_does_no_harm(package):
    entries = [("triple", ["int64"]), ("double", ["float64"]), ("double", ["int64"] * 2), ("gone", [])]
    listed = [{"kernel": f"risflow.kernels.tiny:{name}", "needed_by": ["m"], "arguments": a} for name, a in entries]
    (package / "kernels/signatures.json").write_text(json.dumps(listed))
    run(package, "from risflow.kernels.ahead import *; compile_ahead('m', tracked=False, unsurveyed=False)")
    assert run(package, f"{RUN}; print(double(0.5), len(double.stats.cache_hits))") == ("15 1\n1.0 1", "")


def test_what_another_cpu_or_python_compiled_is_still_due(package):
    listed = [{"kernel": "risflow.kernels.tiny:double", "needed_by": ["m"], "arguments": ["int64"]}]
    (package / "kernels/signatures.json").write_text(json.dumps(listed))
    code = """
import sys
from risflow.kernels import ahead
def due():
    ahead._target.cache_clear()
    print(ahead._is_due(*ahead.listed_kernels("m", False, False)))
due(); ahead.compile_ahead("m", tracked=False, unsurveyed=False); due()
sys.implementation.cache_tag = "cpython-399"; due()
"""
    assert [run(package, code, **cpu)[0].split() for cpu in ({}, {"NUMBA_CPU_NAME": "generic"})] == [
        ["True", "False", "True"]
    ] * 2


def test_without_the_compiler_a_kernel_says_why_it_cannot_run(package):
    code = f"import risflow\ntry:\n    {RUN}\nexcept risflow.InputError as error:\n    print(error)"
    output, errors = run(package, code, NUMBA_DISABLE_JIT="1")
    assert (output.partition(":")[0], errors) == ("NUMBA_DISABLE_JIT", "")


@pytest.mark.parametrize("method", PATH_METHODS)
def test_the_list_is_that_of_the_kernels_as_they_are(method):
    """If this fails, run tools/list_kernels."""
    listed = ahead.listed_kernels(method, tracked=True, unsurveyed=True)
    assert listed
    for each in listed:
        kernel = ahead.find(each.kernel)
        assert len(each.arguments) == kernel.py_func.__code__.co_argcount
        kernel.compile(tuple(map(ahead.numba_type, each.arguments)))
        assert each.arguments in [[ahead.spelt(kind) for kind in signature] for signature in kernel.signatures]


def test_a_kernel_depends_on_every_module_that_it_can_reach():
    names = {path.name for path in cache._sources(Path(cache.__file__).with_name("nmse.py"))}
    assert {"nmse.py", "path_responses.py", "phasor.py", "columns.py", "jit.py", "compiler.py"} <= names


def test_users_kernels_are_left_as_they_are():
    assert type(numba.njit(lambda: 0)).__name__ == "CPUDispatcher"
    assert "risflow" not in numba.config.CACHE_DIR
