"""The link in samples: its rate, its cyclic prefixes, and where each OFDM symbol lies."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from risflow.errors import InputError, warn
from risflow.inputs.limits import MAX_MESSAGE_BYTES
from risflow.model.link import LinkSetup

_RATE_TOLERANCE = 2e-5  # a driver reports the rate that its dividers make


def nr_prefixes(link: LinkSetup) -> tuple[int, ...]:
    """The normal cyclic prefixes of 5G NR over half a millisecond, of which the first is longer."""
    scale = link.scs_hz / 15e3
    if scale not in [2**mu for mu in range(7)] or link.subcarriers % 128:
        raise InputError(
            "cyclic_prefix_samples: this is not set, and NR has prefixes only for 15 kHz times 1, 2, ... 64 and a "
            f"multiple of 128 subcarriers, not for {link.scs_hz / 1e3:g} kHz and {link.subcarriers}"
        )
    usual = 9 * link.subcarriers // 128
    return (usual + int(scale) * link.subcarriers // 128, *[usual] * (7 * int(scale) - 1))


def on_air(link: LinkSetup) -> LinkSetup:
    """The set-up with prefixes, NR's if it has none, and with the slot period that they make."""
    prefixes, symbols = link.cyclic_prefix_samples or nr_prefixes(link), link.symbols * link.half_slots
    period_s = symbols * (1 + sum(prefixes) / len(prefixes) / link.subcarriers) / link.scs_hz
    if math.isclose(period_s, link.slot_period_s, rel_tol=1e-9) and link.cyclic_prefix_samples:
        return link
    if not any(math.isclose(link.slot_period_s, each, rel_tol=1e-3) for each in (period_s, symbols / link.scs_hz)):
        warn(f"slot_period_s is {link.slot_period_s:g}, but symbols and prefixes take {period_s:g} s, which is used")
    return replace(link, cyclic_prefix_samples=prefixes, slot_period_s=period_s)


class Timeline:
    """Symbols count from 0 at the start of a slot, and of the list of prefixes. A symbol is a prefix and a body."""

    def __init__(self, link: LinkSetup) -> None:
        if link.cyclic_prefix_samples is None:
            raise InputError("cyclic_prefix_samples: this key is missing from the link set-up; raw samples need it")
        given = np.array(link.cyclic_prefix_samples)
        self.link, self.size, self.rate_hz = link, link.subcarriers, link.subcarriers * link.scs_hz
        self.cycle = next(n for n in range(1, len(given) + 1) if np.array_equal(given, np.roll(given, n)))
        """After so many symbols the prefixes repeat."""
        self.prefix = int(given.min())
        """The shortest, which bounds the spread of the delays."""
        self._prefixes = given[: self.cycle]
        self._starts = np.append(0, np.cumsum(self._prefixes + self.size))
        self.symbol_samples = int(self._starts[-1]) / self.cycle
        """The mean."""
        self.slot = link.symbols * link.half_slots
        self.subframe = self.slot * link.slots
        self.step = self.cycle if self.cycle % self.slot == 0 else self.slot
        """A receiver begins at a multiple of this: a slot's start and, if the prefixes span slots, theirs too."""
        if self.size % 2:
            raise InputError(f"subcarriers: the carrier sits on N/2, so raw samples need an even N, got {self.size}")
        if (size := 8 * link.streams * self.start(self.subframe)) > MAX_MESSAGE_BYTES // 2:
            raise InputError(f"slots: a subframe of {size} bytes is past the limit of {MAX_MESSAGE_BYTES // 2}")

    def start(self, symbol: Any) -> Any:
        """The first sample of a symbol's prefix, for one symbol or an array of them."""
        return symbol // self.cycle * self._starts[-1] + self._starts[symbol % self.cycle]

    def body(self, symbol: Any) -> Any:
        """The first sample after the prefix."""
        return self.start(symbol) + self._prefixes[symbol % self.cycle]

    def compensation(self, first: int, count: int) -> np.ndarray:
        """TS 38.211 §5.4: what so many symbols are multiplied by as they are sent, as (symbols, 1, 1)."""
        turns = (self.link.phase_compensation_hz or 0.0) % self.rate_hz / self.rate_hz
        return np.exp(-2j * np.pi * (turns * self.body(first + np.arange(count)) % 1)).astype(np.complex64)[
            :, None, None
        ]

    def bins(self, subcarriers: np.ndarray) -> np.ndarray:
        """How many spacings each subcarrier k lies from the carrier."""
        return subcarriers - self.size // 2

    def check_samples(self, channels: int, rate_hz: float | None, channels_key: str, rate_key: str) -> None:
        """Refuse samples that cannot be this link's. The keys name where each value came from."""
        link = self.link
        if channels != link.streams:
            raise InputError(f"{channels_key}: expected {link.streams} channels (one a stream), got {channels}")
        if rate_hz is not None and not math.isclose(rate_hz, self.rate_hz, rel_tol=_RATE_TOLERANCE):
            raise InputError(
                f"{rate_key}: expected {self.rate_hz:.10g} samples a second ({self.rate_hz / 1e6:g} MS/s: "
                f"{link.subcarriers} subcarriers at {link.scs_hz:g} Hz), got {rate_hz:.10g} ({rate_hz / 1e6:g} MS/s)"
            )
