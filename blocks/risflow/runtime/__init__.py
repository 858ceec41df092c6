"""Runs blocks: alone in a harness, or as a flowgraph of processes. It knows no radio."""

from risflow.inputs.parameters import Live, Parameters
from risflow.runtime.block import Block, Context, Port, Shared, Source
from risflow.runtime.harness import Harness
from risflow.runtime.join import Join

__all__ = ["Block", "Context", "Harness", "Join", "Live", "Parameters", "Port", "Shared", "Source"]
