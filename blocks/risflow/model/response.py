"""A receiver's own response, which all paths share: level[symbol]·h, with h = filter(f)·exp(−j2π·f·skew[stream])."""

from typing import NamedTuple

import numpy as np

from risflow.errors import InputError
from risflow.model.link import LinkSetup


def offsets_of(link: LinkSetup) -> np.ndarray:
    """Of the pilots from the carrier, in Hz."""
    return np.asarray((link.pilot_subcarriers - link.subcarriers / 2) * link.scs_hz)


class BandResponse(NamedTuple):
    """A filter's complex gains at rising offsets f from the carrier, and the time by which each stream is late."""

    filter_offsets_hz: np.ndarray
    filter_gains: np.ndarray
    skews_s: np.ndarray

    @property
    def ripple_db(self) -> float:
        """From the filter's weakest gain to its strongest."""
        return float(np.ptp(20 * np.log10(np.abs(self.filter_gains))))

    def check(self, link: LinkSetup) -> None:
        """Raise InputError unless it covers this link's streams and pilots."""
        offsets_hz, (low_hz, high_hz) = offsets_of(link), self.filter_offsets_hz[[0, -1]]
        if len(self.skews_s) != link.streams:
            raise InputError(f"skews_s: expected {link.streams} values, one for each stream, got {len(self.skews_s)}")
        if offsets_hz.min() < low_hz - link.scs_hz / 2 or offsets_hz.max() > high_hz + link.scs_hz / 2:
            raise InputError(
                f"filter_offsets_hz: they reach from {low_hz:g} to {high_hz:g} Hz, but this link's pilots from "
                f"{offsets_hz.min():g} to {offsets_hz.max():g} Hz; calibrate with these pilots"
            )

    def logarithms(self, link: LinkSetup) -> np.ndarray:
        """ln h, (N_s, K). Between the filter's offsets it is a straight line."""
        offsets_hz = offsets_of(link)
        known = np.log(np.abs(self.filter_gains)) + 1j * np.unwrap(np.angle(self.filter_gains))
        return np.interp(offsets_hz, self.filter_offsets_hz, known) - 2j * np.pi * np.outer(self.skews_s, offsets_hz)

    def undone(self, y: np.ndarray, link: LinkSetup) -> np.ndarray:
        """A tensor of four or five axes without it."""
        inverse = np.exp(-self.logarithms(link)).astype(y.dtype)[:, None, :, None]
        return np.reshape(y.reshape(link.symbols, link.streams, *y.shape[-3:]) * inverse, y.shape)


class ResponseParts(NamedTuple):
    """Which of them a response has."""

    has_filter: bool
    has_skew: bool
    has_gain_step: bool


class Response(NamedTuple):
    """None for a part that is not taken."""

    band: BandResponse | None = None
    levels: np.ndarray | None = None  # the logarithm of each symbol's gain, (N_b, N_st, M)

    @property
    def parts(self) -> ResponseParts:
        has_filter = bool(self.band and (self.band.filter_gains != 1).any())
        return ResponseParts(has_filter, bool(self.band and self.band.skews_s.any()), self.levels is not None)

    def undone(self, y: np.ndarray, link: LinkSetup) -> np.ndarray:
        """A tensor (N_b, N_s, N_st, K, M) without it."""
        y = y if self.band is None else self.band.undone(y, link)
        return y if self.levels is None else y * np.exp(-self.levels).astype(np.float32)[:, None, :, None, :]


NO_RESPONSE = Response()
