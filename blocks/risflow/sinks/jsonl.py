"""Estimates, or messages of any one type, as JSON Lines: each as it is published, one a line.

in: Estimate    message: any
"""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar

import msgspec

from risflow.errors import InputError
from risflow.formats.stored import blaming
from risflow.model.record import Estimate
from risflow.runtime import Port
from risflow.runtime.graph.open_ports import OpenPort, taken_types
from risflow.sinks.message_json import Message, MessageDecoder, MessageEncoder
from risflow.sinks.text_file import TextFileSink


class JsonlSink(TextFileSink):
    """Writes each estimate record, or each message of another type, as a line of JSON."""

    inputs: ClassVar = {
        "in": Port(Estimate, "Estimates", optional=True),
        "message": OpenPort(msgspec.Struct, "In their place: the truth, or messages of your own", optional=True),
    }

    def check(self, streams: Mapping[str, Any]) -> None:
        if ("in" in streams) + len(taken_types(self.inputs)) > 1:
            raise InputError("message: a file holds one stream; add a jsonl block for each")
        self._encoder = MessageEncoder(repeat_shared=False)
        super().check(streams)

    def encode(self, estimate: Estimate) -> bytes:
        return msgspec.json.encode(estimate) + b"\n"

    def on_message(self, message: msgspec.Struct) -> None:
        self.write(self._encoder.encode(message) + b"\n")


def read_messages(path: str | os.PathLike[str], kind: type[Message]) -> Iterator[Message]:
    """Each message of a file that the block `jsonl` wrote.

    Args:
        path: The file.
        kind: The class of its messages, such as `Truth`, `Estimate` or one of your own.
    """
    decoder = MessageDecoder(kind, os.fspath(path))
    with blaming(os.fspath(path)):
        file = Path(path).expanduser().open("rb")
    with file:
        for number, line in enumerate(file, 1):
            try:
                if line.strip():
                    yield decoder.decode(line.rstrip())
            except InputError:
                raise
            except ValueError as error:
                raise InputError(f"{path}: line {number}: not a {kind.__name__}: {error}") from None
