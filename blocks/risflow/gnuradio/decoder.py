"""The messages of one gr-zeromq stream, and what they show of settings that do not agree."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from risflow.errors import InputError
from risflow.formats.gr_stream import FLOAT, Message, decode_message, item_advice
from risflow.gnuradio.settings import StreamSettings

_FAULTS_TO_GIVE_UP = 8
_STEPS_TO_JUDGE = 4


class Decoder:
    """A malformed message is counted and dropped, unless nothing else ever came."""

    def __init__(
        self, settings: StreamSettings, counters: Counter[str], warn: Callable[[str], None], part: np.dtype = FLOAT
    ) -> None:
        self._settings, self._counters, self._warn, self._part = settings, counters, warn, part
        self.fault: InputError | None = None
        self.is_sound = False
        """A well-formed message has come."""
        self.gap = 0
        """The samples lost before the latest message, as far as its header tells; below 0 after a restart."""
        self._last: tuple[int, int] | None = None  # offset and items
        self._steps: list[float] = []

    def decode(self, frames: Sequence[bytes | memoryview], keyed: bool) -> Message | None:
        """None for a message that is dropped."""
        settings = self._settings
        try:
            if len(frames) > 1 + keyed:
                raise InputError(f"a message has {len(frames)} frames; the header and the samples belong in one")
            message = decode_message(frames[-1], settings.pass_tags, settings.vlen, self._part)
        except InputError as error:
            self.fault = error
            self._counters["malformed_messages"] += 1
            if not self.is_sound and self._counters["malformed_messages"] >= _FAULTS_TO_GIVE_UP:
                raise
            self._warn(f"dropped a message: {error}")
            return None
        self.is_sound, self.gap = True, 0
        if message.offset is not None:
            last, self._last = self._last, (message.offset, len(message.samples) // settings.vlen)
            if last is not None and last[1]:
                self.gap = (message.offset - sum(last)) * settings.vlen
                if len(self._steps) < _STEPS_TO_JUDGE:
                    self._judge_item_size((message.offset - last[0]) / last[1])
        return message

    def _judge_item_size(self, step: float) -> None:
        """Loss moves the offsets now and then. Another item size moves them alike in every message."""
        self._steps.append(step)
        if self._steps.count(step) == _STEPS_TO_JUDGE and step > 0 and step != 1:
            size = 2 * self._part.itemsize * self._settings.vlen
            raise InputError(
                f"vlen is {self._settings.vlen}, which makes items of {size} bytes, but the offsets count items of "
                f"{size / step:g} bytes: {item_advice(self._part)} (or another reader takes its turn at that PUSH sink)"
            )
