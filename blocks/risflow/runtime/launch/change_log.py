"""Changes of live parameters on their way to the processes: numbered files in the run's folder, which only its user
can enter. They stay, so that a restarted process takes all of them again."""

import pickle
from pathlib import Path
from typing import Any, NamedTuple

import msgspec


class Order(NamedTuple):
    """New values for one block."""

    block: str
    values: dict[str, Any]


class Answer(msgspec.Struct):
    """What a process made of the order with this number."""

    number: int
    subframe: int | None = None
    refusal: str | None = None


def write_order(directory: Path, number: int, order: Order) -> None:
    """Before `Orders.changes` counts it."""
    (directory / f"change-{number}").write_bytes(pickle.dumps(order))


def read_order(directory: Path, number: int) -> Order:
    """One that `Orders.changes` has counted."""
    order: Order = pickle.loads((directory / f"change-{number}").read_bytes())
    return order
