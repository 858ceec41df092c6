"""A flowgraph built in Python, with a block of its own: how long does each path keep its id?

python flowgraphs/custom.py
"""

from collections import Counter
from statistics import mean
from typing import ClassVar

from risflow import Block, Estimate, Flowgraph, Port


class PathLives(Block):
    """Counts the subframes in which each path id is seen."""

    inputs: ClassVar = {"in": Port(Estimate)}

    def start(self) -> None:
        self.seen: Counter[int] = Counter()

    def work(self, estimate: Estimate) -> None:
        self.seen.update(path.id for path in estimate.paths)

    def metrics(self) -> dict[str, float | None]:
        return {"paths_seen": len(self.seen), "mean_life_subframes": mean(self.seen.values()) if self.seen else None}


def build() -> Flowgraph:
    """The six blocks of the stream on a channel whose paths come and go, and the counter beside the sink."""
    graph = Flowgraph()
    graph.add("source", slot_period_s=125e-6)
    graph.add("channel", "ris_channel", snr_db=10, lifetime_s=0.1)
    graph.add("assembler", "frame_assembler")
    graph.add("buffer", "tensor_buffer")
    graph.add("estimator", method="ml", track=True)
    graph.add("sink", "metrics")
    graph.add("lives", PathLives)
    graph.connect("source -> channel -> assembler -> buffer -> estimator -> sink")
    graph.connect("channel.truth -> sink.truth", "estimator -> lives")
    return graph


if __name__ == "__main__":
    print(build().run(subframes=500, seed=1)["metrics"])
