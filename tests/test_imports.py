"""Imports run one way, as docs/architecture.md draws them."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import risflow

PACKAGE = Path(risflow.__file__).parent
BASE = {"errors", "inputs"}
MATHEMATICS = BASE | {"model", "kernels"}
BELOW_BLOCKS = MATHEMATICS | {"estimation", "formats", "runtime", "simulation", "sync"}
# What each part may import besides itself. Any other module at the top, and each feature's folder, are "blocks".
ALLOWED = {
    **dict.fromkeys(BASE, BASE),
    "kernels": BASE,
    "model": MATHEMATICS,
    "estimation": MATHEMATICS,
    "simulation": MATHEMATICS,
    "sync": MATHEMATICS | {"estimation"},
    "formats": MATHEMATICS | {"estimation", "sync"},  # raw samples are synchronised as they are read
    "catalogue": set(),  # names alone: the runtime looks block types up in it
    "runtime": BASE | {"catalogue"},
    "blocks": BELOW_BLOCKS,
    "studies": BELOW_BLOCKS | {"blocks"},
    "dashboard": BELOW_BLOCKS | {"blocks"},
    "cli": BELOW_BLOCKS | {"blocks", "catalogue", "studies", "dashboard"},
}
MODULES = sorted(path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE or not path.stem.startswith("__"))


def part_of(name):
    return name if name in ALLOWED else "blocks"


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("part", sorted(ALLOWED))
def test_imports_run_one_way(part):
    files = [path for path in MODULES if part_of(path.relative_to(PACKAGE).parts[0].removesuffix(".py")) == part]
    assert files
    for path in files:
        names = list(imported_by(path))
        found = {part_of(name.split(".")[1]) for name in names if name.startswith("risflow.")}
        assert found <= ALLOWED[part] | {part}, path
        if part in MATHEMATICS | {"estimation", "simulation", "sync"}:
            assert "zmq" not in {name.split(".")[0] for name in names}, path


def test_every_public_name_loads_and_says_what_it_is():
    assert [name for name in risflow.__all__ if not getattr(risflow, name).__doc__] == []


def test_a_subscriber_does_not_wait_for_the_mathematics():
    code = "import sys, risflow; risflow.Subscriber; sys.exit(any(m in sys.modules for m in ('numba', 'scipy')))"
    subprocess.run([sys.executable, "-c", code], check=True)
