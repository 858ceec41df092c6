"""The kernel cache, on a tiny kernel in a private copy of the package."""

import json
import os
import pickle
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
    wanted = {"__init__.py", "__init__.pyi", "errors.py", "kernels", "jit.py", "cache.py", "ahead.py"}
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


def flipped(data):
    at = data.index(b"ELF") + 80  # in the machine code
    return data[:at] + bytes(16) + data[at + 16 :]


def test_a_damaged_file_is_compiled_again(package, tmp_path):
    listed = [{"kernel": "risflow.kernels.tiny:triple", "needed_by": ["m"], "arguments": ["int64"]}]
    (package / "kernels/signatures.json").write_text(json.dumps(listed))
    place = {"NUMBA_CACHE_DIR": str(tmp_path / "elsewhere")}
    run(package, "from risflow.kernels.ahead import *; compile_ahead('m')", **place)
    for suffix, damage in [("nbc", flipped), ("nbi", lambda _: b""), ("nbc", lambda data: data[:99])]:
        (file,) = (tmp_path / "elsewhere").rglob(f"*triple*.{suffix}")
        file.write_bytes(damage(file.read_bytes()))
        assert run(package, **place) == ("15 0", "")
    assert run(package, **place) == ("15 1", "")
    assert not list(package.rglob("*.nbi"))


def test_a_kernel_that_two_processes_have_both_stored_is_no_damage(tmp_path):
    file, draft = tmp_path / "tiny.1.nbc", tmp_path / "draft"
    for version in range(2):
        draft.write_bytes(pickle.dumps((version, "code")))
        draft.replace(file)
        cache.discard_damaged(tmp_path)
    assert pickle.loads(file.read_bytes()) == (1, "code")


@pytest.mark.parametrize("home_is_usable", [True, False])
def test_where_it_cannot_be_written_it_moves_and_says_so_once(package, tmp_path, home_is_usable):
    (blocker := package / "kernels/__pycache__").touch()  # unlike permissions, this stops root too
    home = tmp_path / "home" if home_is_usable else blocker
    output, errors = run(package, XDG_CACHE_HOME=str(home), TMPDIR=str(tmp_path))
    place = home / "risflow" if home_is_usable else tmp_path / f"risflow-kernels-{os.getuid()}"
    assert (output, errors.count(f"kernels are kept in {place};"), errors.count("Warning")) == ("15 0", 1, 1)
    assert list(place.rglob("*triple*.nbc"))


def test_listed_kernels_are_compiled_ahead_and_a_stale_entry_does_no_harm(package):
    entries = [("triple", ["int64"]), ("double", ["float64"]), ("double", ["int64"] * 2), ("gone", [])]
    listed = [{"kernel": f"risflow.kernels.tiny:{name}", "needed_by": ["m"], "arguments": a} for name, a in entries]
    (package / "kernels/signatures.json").write_text(json.dumps(listed))
    code = f"from risflow.kernels.ahead import *; compile_ahead('m'); {RUN}"
    code += "; print(double(0.5), len(double.stats.cache_hits))"
    assert run(package, code) == ("15 1\n1.0 1", "")  # the process that asks compiles nothing itself


def test_what_another_cpu_or_python_compiled_is_still_due(package):
    listed = [{"kernel": "risflow.kernels.tiny:double", "needed_by": ["m"], "arguments": ["int64"]}]
    (package / "kernels/signatures.json").write_text(json.dumps(listed))
    code = """
import sys
from risflow.kernels import ahead
def due():
    ahead._target.cache_clear()
    print(ahead._is_due(*ahead.all_listed()))
due(); ahead.compile_ahead("m"); due()
sys.implementation.cache_tag = "cpython-399"; due()
"""
    assert [run(package, code, **cpu)[0].split() for cpu in ({}, {"NUMBA_CPU_NAME": "generic"})] == [
        ["True", "False", "True"]
    ] * 2


def test_without_the_compiler_a_kernel_says_why_it_cannot_run(package):
    code = f"import risflow\ntry:\n    {RUN}\nexcept risflow.InputError as error:\n    print(error)"
    output, errors = run(package, code, NUMBA_DISABLE_JIT="1")
    assert (output.partition(":")[0], errors) == ("NUMBA_DISABLE_JIT", "")


def test_the_list_is_that_of_the_kernels_as_they_are():
    """If this fails, run tools/list_kernels."""
    listed = ahead.all_listed()
    assert {user for each in listed for user in each.needed_by} > set(PATH_METHODS)
    for each in listed:
        kernel = ahead.find(each.kernel)
        assert len(each.arguments) == kernel.py_func.__code__.co_argcount
        kernel.compile(tuple(map(ahead.numba_type, each.arguments)))
        assert each.arguments in [[ahead.spelt(kind) for kind in signature] for signature in kernel.signatures]


def test_a_kernel_depends_on_every_module_that_it_can_reach():
    names = {path.name for path in cache._sources(Path(cache.__file__).with_name("nmse.py"))}
    assert {"nmse.py", "path_responses.py", "phasor.py", "columns.py", "jit.py"} <= names


def test_users_kernels_are_left_as_they_are():
    assert type(numba.njit(lambda: 0)).__name__ == "CPUDispatcher"
    assert "risflow" not in numba.config.CACHE_DIR
