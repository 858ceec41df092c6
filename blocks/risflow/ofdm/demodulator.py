"""OFDM symbols into resource elements: Y_k = Σ_n x[n]·exp(−j2π·(k − N/2)·(n + late)/N) / √N.

in: OfdmSymbols    out: Burst
"""

from typing import ClassVar

import numpy as np

from risflow.messages import Burst, OfdmSymbols, Stream, bursts_of
from risflow.runtime import Block, Port
from risflow.sync.clock import Windows, transform


class Demodulator(Block):
    """Transforms each symbol, and passes on the pilots, or all subcarriers if the stream has data."""

    inputs: ClassVar = {"in": Port(OfdmSymbols, "Symbols from a synchroniser")}
    outputs: ClassVar = {"out": Port(Burst, "Received resource elements, for an assembler")}

    def start(self) -> None:
        transform(Windows(np.zeros((1, 1, 8), np.complex64), np.zeros(1)), np.array([0, 2]))

    def work(self, symbols: OfdmSymbols) -> None:
        link, layout = symbols.link, symbols.layout
        subcarriers = np.arange(1, link.subcarriers + 1) if layout.data else link.pilot_subcarriers
        missing: np.ndarray | None
        if len(symbols.windows):
            windows = Windows(np.require(symbols.windows, np.complex64, ["C", "W"]), symbols.late.astype(float))
            grid = transform(windows, subcarriers - link.subcarriers // 2, self.new_array)
            missing = None if symbols.missing is None else symbols.missing.repeat(grid[0].size)
        else:
            grid, missing = np.empty(layout.samples(link), np.complex64), np.ones(layout.samples(link), bool)
        for burst in bursts_of(Stream(link=link, layout=layout), symbols.subframe, grid.ravel(), missing):
            self.hand_over(burst)
