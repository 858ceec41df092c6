import re
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import pytest
from msgspec import Meta

from risflow import InputError, Parameters
from risflow.inputs.parameters import assign, convert, describe, load_class, parse_assignment


class Inner(Parameters, frozen=True):
    depth: int = 1


class Sample(Parameters, frozen=True, kw_only=True):
    count: Annotated[int, Meta(ge=1, description="How many")] = 2
    mode: Literal["fast", "exact"] = "fast"
    span: tuple[float, float] = (0.0, 1.0)
    name: str | None = None
    inner: Inner = Inner()


def test_harmless_spellings_are_accepted():
    values = {"count": 1e3, "span": np.array([1, 2]), "name": Path("x"), "inner": {"depth": np.int8(4)}}
    assert convert(values, Sample) == Sample(count=1000, span=(1.0, 2.0), name="x", inner=Inner(4))


@pytest.mark.parametrize(
    ("values", "text"),
    [
        ({"count": 0}, "count: expected int >= 1, got 0"),
        ({"count": 1.5}, "count: expected int, got 1.5"),
        ({"count": True}, "count: expected int, got True"),
        ({"Count": 1}, "Count: unknown key; did you mean 'count'?"),
        ({"mode": "exakt"}, "mode: 'exakt' is not a valid value; did you mean 'exact'?"),
        ({"span": [0, float("nan")]}, "span[1]: expected a number, got nan"),
        ({"inner": {"dept": 1}}, "inner.dept: unknown key; did you mean 'depth'?"),
    ],
)
def test_an_error_names_file_key_and_cause(values, text):
    with pytest.raises(InputError, match=re.escape(f"f.toml: b.{text}")):
        convert(values, Sample, "f.toml", "b")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("3", 3),
        ("[1, 2.5]", [1, 2.5]),
        ("true", True),
        ('"3"', "3"),
        ("4dstdce", "4dstdce"),
        ("a=b", "a=b"),
        ("1\nx=2", "1\nx=2"),
    ],
)
def test_a_value_is_toml_or_else_a_string(text, value):
    assert parse_assignment(f"a.b={text}") == ("a.b", value)


def test_assigning_leaves_inner_tables_unchanged():
    table = {"a": (inner := {"x": 1})}
    assign(table, "a.y", 2)
    assert (table, inner) == ({"a": {"x": 1, "y": 2}}, {"x": 1})


def test_help_comes_from_the_declaration():
    rows = list(describe(Sample))
    assert rows[0] == ("count", "int ≥ 1", "2", "How many", False)
    assert rows[-1][:3] == ("inner.depth", "int", "1")


@pytest.mark.parametrize(
    ("spec", "text"), [("toy_blocks", "module:Class"), ("toy_blocks:Cuont", "did you mean 'Count'")]
)
def test_a_class_that_cannot_be_loaded_is_explained(spec, text):
    with pytest.raises(InputError, match=text):
        load_class(spec)
