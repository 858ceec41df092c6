"""What the tests of running graphs share."""

from risflow import Flowgraph
from toy_blocks import Count, Keep

LARGE = 20_000  # elements, so that an array travels outside its message's body


def chain(*middle, source=None, sink=None, **options):
    graph = Flowgraph(**options).add("source", Count, **source or {})
    names = [f"m{index}" for index in range(len(middle))]
    for name, (block, params) in zip(names, middle, strict=True):
        graph.add(name, block, **params)
    return graph.add("sink", Keep, **sink or {}).connect(" -> ".join(["source", *names, "sink"]))


def open_gate(path):
    with open(path, "wb"):
        pass
