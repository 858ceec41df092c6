"""What travels between the radio blocks. The estimator's outputs are `model.record.Estimate` and, for a block that
wants more than the paths, `model.channel.Channel`.

    source ─Grid→ channel ─Burst→ assembler ─Slots→ buffer ─Tensor→ estimator ─Estimate→ sinks
                     └──────────────────────── Truth ──────────────────────────────────→ metrics

With a radio, the channel's place is taken by

    modulator ─Samples→ the air ─Samples→ synchroniser ─OfdmSymbols→ demodulator

Arrays are complex64 unless said otherwise.
"""

from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from risflow.model.frame import Layout
from risflow.model.link import LinkSetup
from risflow.model.packed import narrowed, pack, unpack
from risflow.model.paths import Paths
from risflow.model.record import bs_path_records, path_records
from risflow.model.steering import Beams
from risflow.runtime.block import Shared


class Stream(msgspec.Struct, frozen=True, kw_only=True):
    """What the check of a graph knows of a radio port before anything runs."""

    link: LinkSetup
    layout: Layout = Layout()


class Grid(msgspec.Struct, kw_only=True, gc=False):
    """One subframe as the BS sends it, before the precoder.

    `symbols` broadcasts to `layout.shape(link)`: an axis along which nothing changes may have length 1.
    """

    link: Shared[LinkSetup]
    layout: Shared[Layout] = Layout()
    subframe: int
    symbols: np.ndarray


class Tag(msgspec.Struct, frozen=True, gc=False):
    """The sample at `offset` is the first of a subframe. Without a number, the assembler counts on."""

    offset: int
    subframe: int | None = None


class Burst(msgspec.Struct, kw_only=True, gc=False):
    """Any number of consecutive received samples, flat, in the order that `Layout` gives.

    `offset` counts the stream's samples before this burst. If `aligned`, sample 0 is the first of subframe 0;
    if not, only `tags` (those within this burst, in order) tell where subframes start.
    An empty burst says that nothing before its offset is still to come.
    """

    link: Shared[LinkSetup]
    layout: Shared[Layout] = Layout()
    offset: int
    samples: np.ndarray
    aligned: bool = True
    tags: tuple[Tag, ...] = ()


def bursts_of(stream: Stream, subframe: int, samples: np.ndarray, missing: np.ndarray | None) -> Iterator[Burst]:
    """The flat samples of one subframe, without those that are `missing`."""
    offset, runs = subframe * len(samples), [(0, len(samples))]
    if missing is not None:
        edges = np.flatnonzero(np.diff(~missing, prepend=False, append=False))
        # Empty bursts mark both ends, in case they were lost.
        runs = [(0, 0), *zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True), (len(samples), len(samples))]
    for start, stop in runs:
        yield Burst(link=stream.link, layout=stream.layout, offset=offset + start, samples=samples[start:stop])


class Samples(msgspec.Struct, kw_only=True, gc=False):
    """Any number of a radio's consecutive samples, (samples, N_s), at N times the subcarrier spacing.

    `offset` counts the stream's samples before these; if it jumps forward, those between were lost.
    """

    link: Shared[LinkSetup]
    layout: Shared[Layout] = Layout()
    offset: int
    values: np.ndarray
    sent_scale: float | None = None  # from a modulator: of its unitary transform; then sample 0 starts subframe 0


class OfdmSymbols(msgspec.Struct, kw_only=True, gc=False):
    """N samples of each OFDM symbol of one subframe, without the carrier offset. A subframe without a lock has none."""

    link: Shared[LinkSetup]
    layout: Shared[Layout] = Layout()
    subframe: int
    windows: np.ndarray  # (M·N_st·N_b, N_s, N)
    late: np.ndarray  # float64; how many samples after the end of its prefix each window starts, mostly below 0
    missing: np.ndarray | None = None  # True for a symbol that lacks a sample


class Slots(msgspec.Struct, kw_only=True, gc=False):
    """The pilots of consecutive aggregated slots, (count, N_st, N_b, N_s, K); the stream's slots count from 0."""

    link: Shared[LinkSetup]
    first_slot: int
    pilots: np.ndarray
    missing: np.ndarray | None = None  # of the same shape; True where a sample was lost, and is 0


class Tensor(msgspec.Struct, kw_only=True, gc=False):
    """One window of slots, `link.tensor_shape`. `subframe` numbers the windows and `time_s` is this one's start."""

    link: Shared[LinkSetup]
    subframe: int
    time_s: float
    y: np.ndarray
    missing: np.ndarray | None = None  # of the same shape; True where a sample was lost


class _TakesPaths(msgspec.StructMeta):
    """A struct can have no `__init__` of its own."""

    def __call__(cls, *, paths: Paths | None = None, **fields: Any) -> Any:
        return super().__call__(**fields, **({} if paths is None else {"rows": narrowed(pack(paths))}))


class Truth(msgspec.Struct, metaclass=_TakesPaths, kw_only=True, gc=False):
    """The channel of one subframe, for the sinks. Gains are referred to slot 0 of that subframe.

    To make one, give `paths`, a `Paths`, in place of `rows`.
    """

    link: Shared[LinkSetup]
    subframe: int
    rows: np.ndarray  # the paths, packed
    noise_variance: float

    @property
    def time_s(self) -> float:
        """The start of the subframe."""
        return self.subframe * self.link.subframe_period_s

    @property
    def paths(self) -> Paths:
        """The true paths."""
        return unpack(self.rows)

    def _for_other_programs(self) -> dict[str, Any]:
        """More keys for its JSON: the paths as an estimate record has them."""
        paths = self.paths
        return {"time_s": self.time_s, "paths": path_records(paths), "bs_paths": bs_path_records(paths)}


class Steering(msgspec.Struct, kw_only=True, gc=False):
    """The controller's choice for one steered subframe, complex128. Index 0 is the far vehicle and 1 the near one."""

    subframe: int
    precoder: np.ndarray  # (N_BS,)
    pattern: np.ndarray  # (N_R,)
    combiners: np.ndarray  # (vehicles, N_MS)
    predicted: tuple[np.ndarray, ...]  # each vehicle's paths as expected in this subframe; `Paths` are packed
    served: bool = True  # False until the first estimates have come back

    def __post_init__(self) -> None:
        self.predicted = tuple(narrowed(pack(each)) if isinstance(each, Paths) else each for each in self.predicted)

    @property
    def beams(self) -> Beams:
        """Precoder, pattern and combiners."""
        return Beams(self.precoder, self.pattern, self.combiners)


class Payload(msgspec.Struct, kw_only=True, gc=False):
    """The received data of a subframe, (M, N_st, N_b, N_s, N − K); a steered one has one stream. Lost samples are 0."""

    link: Shared[LinkSetup]
    layout: Shared[Layout]
    subframe: int
    samples: np.ndarray


class Symbols(msgspec.Struct, kw_only=True, gc=False):
    """4-QAM symbol numbers of a subframe, uint8: as sent (2, M, N_st, N_b, N − K), or one user's decisions.

    The numbers in the places of reference symbols mean nothing.
    """

    subframe: int
    numbers: np.ndarray
    received: np.ndarray | None = None  # the samples that were decided on
    channel: tuple[np.ndarray, ...] = ()  # as the receiver took it: the factors of a `link.beams.SteeredChannel`
