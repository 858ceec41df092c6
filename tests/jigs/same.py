"""Equality of messages, which hold arrays."""

import dataclasses

import msgspec
import numpy as np


def assert_same(got, sent):
    """Of the same types and shapes too, and with NaN where it was."""
    assert type(got) is type(sent)
    if isinstance(sent, np.ndarray):
        np.testing.assert_array_equal(got, sent, strict=True)
    elif isinstance(sent, msgspec.Struct):
        assert_same(msgspec.structs.asdict(got), msgspec.structs.asdict(sent))
    elif dataclasses.is_dataclass(sent):
        for field in dataclasses.fields(sent):
            assert_same(getattr(got, field.name), getattr(sent, field.name))
    elif isinstance(sent, dict):
        assert_same(list(got.items()), list(sent.items()))
    elif isinstance(sent, list | tuple):
        for pair in zip(got, sent, strict=True):
            assert_same(*pair)
    else:
        assert repr(got) == repr(sent)
