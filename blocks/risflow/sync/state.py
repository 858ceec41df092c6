"""What a receiver is told, and what it tells of itself."""

from typing import Annotated

import msgspec
from msgspec import Meta

CLIPPING_SHARE = 1e-4  # from here on, clipping is worth a warning
_WIDEST_PPM = 120.0  # a cheap crystal's 100, and the transmitter's own


class _Unset(float):
    """A default that equals the one of earlier releases, and that can be told from the same value given."""


class SyncSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How the symbols are found."""

    max_offset_ppm: Annotated[
        float, Meta(ge=0, le=200, description="How far the receiver's reference may be off; unset, 120 is sought")
    ] = _Unset(10.0)
    first_sample: Annotated[
        Annotated[float, Meta(ge=0, le=1e15)] | None,
        Meta(description="If both ends share their clock and time: where subframe 0 starts. Nothing is then sought"),
    ] = None
    remove_dc: Annotated[bool, Meta(description="Subtract each channel's mean over the subframe")] = True
    inverted: Annotated[
        bool | None, Meta(description="The spectrum is inverted, as when I and Q are swapped; unset, the search tells")
    ] = None
    remove_tones: Annotated[bool, Meta(description="Subtract steady tones, if the search finds any")] = True

    @property
    def sought_ppm(self) -> float:
        """How far the search goes."""
        return _WIDEST_PPM if isinstance(self.max_offset_ppm, _Unset) else self.max_offset_ppm


class LockState(msgspec.Struct, kw_only=True, gc=False):
    """A receiver after its latest subframe or search. What is not known is None."""

    locked: bool = False
    reason: str | None = "there are too few samples to search"  # for no lock
    locks: int = 0  # how often the timing was found anew
    subframes: int = 0  # that were received in lock
    lost_subframes: int = 0  # that passed without a lock, since the first
    first_sample: float | None = None  # where subframe 0 starts
    subframe_sample: float | None = None  # where the latest starts
    offset_hz: float | None = None  # of the received carrier, with the paths' mean Doppler
    offset_ppm: float | None = None  # of the receiver's sample clock; above 0 it runs fast
    snr_db: float | None = None  # on the pilots; it levels off at 25 dB
    clipped_share: float = 0.0  # of the real and imaginary parts, in the worst subframe
    inverted: bool = False  # the samples' conjugate is used, and the offset is that one's
    tone_hz: float | None = None  # the strongest tone that was subtracted, from the carrier

    def metrics(self) -> dict[str, dict[str, object]]:
        """For a run's summary, without what is not known."""
        return {"lock": {key: value for key, value in msgspec.structs.asdict(self).items() if value is not None}}

    def describe(self) -> str:
        """In one line."""
        notes = "; the spectrum was inverted" * self.inverted
        if self.tone_hz is not None:
            notes += f"; a tone at {self.tone_hz:+.0f} Hz was subtracted"
        if not self.locks:
            clipped = f"; {100 * self.clipped_share:.2f}% clipped" * (self.clipped_share > CLIPPING_SHARE)
            return f"no lock: {self.reason}{notes}{clipped}"
        if not self.subframes:
            return "locked, but no whole subframe follows the first start of a slot"
        return (
            f"locked for {self.subframes} of {self.subframes + self.lost_subframes} subframes, from sample "
            f"{self.first_sample:.0f}; carrier offset {self.offset_hz:+.0f} Hz, "
            f"sample clock {self.offset_ppm:+.2f} ppm, {100 * self.clipped_share:.2f}% clipped{notes}"
        )
