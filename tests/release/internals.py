"""All that these tests import from below `risflow`. When a module moves, change this file and no other."""

import importlib

import typer

from risflow.catalogue import BLOCKS
from risflow.cli.main import COMMANDS, _application
from risflow.runtime.transport.packets import decode_packet
from risflow.runtime.transport.wire import Decoder


def block_types():
    """The class of each built-in block type."""
    places = {name: place.split(":") for name, place in BLOCKS.items()}
    return {name: getattr(importlib.import_module(module), cls) for name, (module, cls) in places.items()}


def commands():
    """The parser of each subcommand, and under "" that of `risflow` itself."""
    found = {name: typer.main.get_command(_application([name])).commands[name] for name in COMMANDS}
    return {"": typer.main.get_command(_application([]))} | found


def read_packet(cls, frames):
    """The packet in these ZeroMQ frames, and the message that is its first record."""
    packet, decoder = decode_packet(frames[0]), Decoder(cls)
    record = packet.records[0]
    return packet, decoder.decode(record.body, frames[1:], decoder.decode_shared(record.shared))
