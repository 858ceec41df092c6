"""What a subframe holds besides pilots, and in which order its samples travel."""

import math

import msgspec
import numpy as np

from risflow.model.link import LinkSetup


class Layout(msgspec.Struct, frozen=True, kw_only=True):
    """The use of the grid. The default is pilots alone, in every subframe.

    Samples travel in the C order of `shape`: slot, half slot, symbol, stream, subcarrier.
    """

    data: bool = False  # all N subcarriers travel, not just the K pilots
    training_share: float = 1.0  # the other subframes are steered
    power_share: float = 0.8  # of the first NOMA user
    data_amplitude: float = 1.0  # against that of one stream's pilots
    dmrs_period_symbols: int = 0  # one in so many OFDM symbols of a steered subframe is a reference; 0 for none

    @property
    def dmrs_symbols(self) -> slice:
        """The reference symbols among all of a steered subframe, each in the middle of its period."""
        period = self.dmrs_period_symbols
        return slice(period // 2, None, period) if period else slice(0)

    def shape(self, link: LinkSetup) -> tuple[int, int, int, int, int]:
        """(M, N_st, N_b, N_s, K or N) of one subframe."""
        return link.slots, link.half_slots, link.symbols, link.streams, link.subcarriers if self.data else link.pilots

    def samples(self, link: LinkSetup) -> int:
        """The length of one subframe in the stream."""
        return math.prod(self.shape(link))

    def is_training(self, subframe: int) -> bool:
        """Subframe 0 is, and the others are spread as evenly as the share allows."""
        share = self.training_share
        return share == 1 or math.floor(subframe * share + 1e-9) > math.floor((subframe - 1) * share + 1e-9)

    def carries_data(self, subframe: int) -> bool:
        """Where there are steered subframes, the data wait for them."""
        return self.data and (self.training_share == 1 or not self.is_training(subframe))


def data_subcarriers(link: LinkSetup) -> np.ndarray:
    """The number k of each subcarrier that carries no pilot."""
    return np.delete(np.arange(1, link.subcarriers + 1), link.pilot_subcarriers - 1)


def tensor_to_samples(y: np.ndarray) -> np.ndarray:
    """A pilot tensor (N_s·N_b, N_st, K, M) as the flat complex64 stream of its subframe."""
    return np.ascontiguousarray(np.transpose(y, (3, 1, 0, 2)), np.complex64).ravel()


def samples_to_tensor(samples: np.ndarray, link: LinkSetup) -> np.ndarray:
    """The inverse of `tensor_to_samples`, as a view."""
    return samples.reshape(link.slots, link.half_slots, -1, link.pilots).transpose(2, 1, 3, 0)
