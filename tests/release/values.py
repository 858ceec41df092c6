"""Objects as JSON values, and the comparison of today's with a release's."""

import dataclasses
import json
from pathlib import Path

import msgspec
import numpy as np
import pytest

HERE = Path(__file__).parent
RELEASES = V1, V2 = HERE / "v1", HERE / "v2"
WHOLE_ARRAY = 64

every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)


def stored(path):
    text = path.read_text(encoding="utf-8")
    return [json.loads(line) for line in text.splitlines()] if path.suffix == ".jsonl" else json.loads(text)


def every_entry(file, group):
    """Parametrises `name` and its value `old` over a group of each release's JSON file."""
    entries = [(release, *entry) for release in RELEASES for entry in stored(release / file)[group].items()]
    ids = [f"{release.name}-{name or 'risflow'}" for release, name, _ in entries]
    return pytest.mark.parametrize(("name", "old"), [entry[1:] for entry in entries], ids=ids)


def field_names(cls):
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls)]
    return list(getattr(cls, "__struct_fields__", None) or getattr(cls, "_fields", ()))


def plain(value):
    """A large array stands as a sample of it, its norm, and a sum that weighs each place differently."""
    if isinstance(value, np.ndarray):
        flat, head = value.ravel(), {"shape": list(value.shape), "dtype": value.dtype.name}
        if flat.size <= WHOLE_ARRAY:
            return head | {"values": plain(flat.tolist())}
        flat = flat.astype(complex)
        return head | {
            "sample": plain(flat[np.linspace(0, flat.size - 1, 8).astype(int)].tolist()),
            "norm": float(np.linalg.norm(flat)),
            "sum": plain(flat @ np.cos(np.arange(flat.size, dtype=float) ** 2)),
        }
    if isinstance(value, np.generic):
        return plain(value.item())
    if isinstance(value, complex):
        return [value.real, value.imag]
    if names := field_names(type(value)):
        return {name: plain(getattr(value, name)) for name in names if not name.startswith("_")}
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    return [plain(each) for each in value] if isinstance(value, list | tuple) else value


def assert_holds(new, old, rel=1e-12, where=""):
    """`new` has all that `old` has, with the same values. It may have more keys."""
    if isinstance(old, dict):
        for key in old:
            assert key in new, f"{where}/{key} is gone"
            assert_holds(new[key], old[key], rel, f"{where}/{key}")
    elif isinstance(old, list):
        assert len(new) == len(old), where
        for index, pair in enumerate(zip(new, old, strict=True)):
            assert_holds(*pair, rel, f"{where}/{index}")
    else:
        assert new == (pytest.approx(old, rel=rel, abs=1e-30) if isinstance(old, float) else old), where


def assert_has_keys(new, old, where=""):
    for key, value in old.items():
        assert key in new, f"{where}/{key} is gone"
        if isinstance(value, dict):
            assert_has_keys(new[key], value, f"{where}/{key}")


def records(path, cls):
    return [msgspec.json.decode(line, type=cls) for line in path.read_bytes().splitlines()]
