"""What the page knows of the stream. Every record is counted; only a few a second are decoded whole and kept."""

from collections import Counter, deque
from typing import Annotated, Literal, TypeVar

import msgspec

from risflow.dashboard.looks import Looks
from risflow.inputs.limits import MAX_AXIS_LENGTH, MAX_PATHS
from risflow.inputs.text import DECODING_ERRORS
from risflow.locate.position import POSITION_VERSION, Position, Vector
from risflow.model.record import RECORD_VERSION, Estimate, Status

KEPT = 200
KEPT_PER_S = 8.0
QUIET_S = 3.0

_WINDOW_S = 2.0
_MOST_REASONS = 16

State = Literal["absent", "waiting", "live", "quiet", "ended", "stopped", "failed", "lost", "refused"]
Record = TypeVar("Record", Estimate, Position)


class _Glance(msgspec.Struct, gc=False):
    subframe: int
    status: Status
    version: int = RECORD_VERSION
    compute_s: float | None = None
    reason: str | None = None


class Latency(msgspec.Struct):
    """From the source to the publisher, in seconds."""

    p50: float | None = None
    p99: float | None = None


class _Stats(msgspec.Struct):
    latency_s: Latency


class _End(msgspec.Struct):
    complete: bool = True
    stopped: bool = False


class _Ris(msgspec.Struct):
    positions_wavelengths: Annotated[list[Vector], msgspec.Meta(max_length=MAX_AXIS_LENGTH)]


class History:
    """Takes the messages with the time at which they came."""

    def __init__(self) -> None:
        self.connected = self.refused = False
        self.revision = 0
        """Rises whenever there is something new to draw."""
        self.run = 0
        """Rises with each run."""
        self.ris_cells: list[Vector] = []
        self._glance = msgspec.json.Decoder(_Glance).decode
        self._clear()

    def connect(self) -> None:
        """A publisher has answered. Nothing that is known of an earlier one holds for it."""
        self.connected, self.ris_cells = True, []
        self._clear()

    def _clear(self) -> None:
        self.run += 1
        self.revision += 1
        self.looks = Looks()
        self.estimates: deque[Estimate] = deque(maxlen=KEPT)
        self.positions: deque[Position] = deque(maxlen=KEPT)
        self.statuses: Counter[str] = Counter()
        self.reasons: Counter[str] = Counter()
        self.unreadable = 0
        self.latency = Latency()
        self.compute_s: deque[float] = deque(maxlen=500)
        self._end: _End | None = None
        self._subframe, self._heard_s = -1, 0.0
        self._marks: deque[tuple[float, int]] = deque()
        self._newest: dict[str, bytes] = {}
        self._due_s = -float("inf")

    def add(self, topic: str, payload: bytes, now_s: float) -> None:
        """One published message."""
        try:
            if topic == "estimate":
                self._count(self._glance(payload), now_s)
            elif topic == "stats":
                self.latency = msgspec.json.decode(payload, type=_Stats).latency_s
            elif topic == "ris":
                self.ris_cells = msgspec.json.decode(payload, type=_Ris).positions_wavelengths
                self.revision += 1
            elif topic == "end":
                self._end = _End()  # even if the rest cannot be read
                self._end = msgspec.json.decode(payload or b"{}", type=_End)
        except DECODING_ERRORS:
            self.unreadable += 1
        else:
            if topic in ("estimate", "position"):
                self._newest[topic] = payload

    def _count(self, glance: _Glance, now_s: float) -> None:
        if glance.version > RECORD_VERSION:
            raise ValueError("a newer version")
        if self._end or glance.subframe <= self._subframe:
            self._clear()  # another run at the same endpoint
        self._subframe, self._heard_s = glance.subframe, now_s
        self.statuses[glance.status] += 1
        if glance.reason is not None and (len(self.reasons) < _MOST_REASONS or glance.reason in self.reasons):
            self.reasons[glance.reason] += 1
        if glance.compute_s is not None:
            self.compute_s.append(glance.compute_s)

    def sample(self, now_s: float) -> None:
        """Keep the newest records, if it is time. Call it after each batch of messages, and when there are none."""
        if not self._newest or (now_s < self._due_s and not self._end):
            return
        self._due_s = now_s + 1 / KEPT_PER_S
        if (payload := self._newest.pop("estimate", None)) is not None:
            self._keep(payload, Estimate, RECORD_VERSION, self.estimates)
            self._marks.append((self._heard_s, self.statuses.total()))
            while len(self._marks) > 2 and self._marks[1][0] < self._heard_s - _WINDOW_S:
                self._marks.popleft()
        if (payload := self._newest.pop("position", None)) is not None:
            self._keep(payload, Position, POSITION_VERSION, self.positions)
        self.revision += 1

    def _keep(self, payload: bytes, kind: type[Record], version: int, kept: deque[Record]) -> None:
        try:
            record = msgspec.json.decode(payload, type=kind)
            paths = record.paths if isinstance(record, Estimate) else record.scatterers
            if record.version > version or len(paths) > MAX_PATHS:
                raise ValueError("a newer version, or too many paths")
        except DECODING_ERRORS:
            self.unreadable += 1
        else:
            kept.append(record)
            if isinstance(record, Estimate):
                self.looks.lend([path.id for path in record.paths])

    def state(self, now_s: float) -> State:
        """Whether there is a stream, and what it is doing."""
        if self.refused:
            return "refused"
        if self._end:
            return "stopped" if self._end.stopped else "ended" if self._end.complete else "failed"
        if not self.statuses:
            return "waiting" if self.connected else "absent"
        if not self.connected:
            return "lost"
        return "live" if now_s - self._heard_s < QUIET_S else "quiet"

    def rate_per_s(self) -> float | None:
        """Records a second, over the last two seconds in which there were any."""
        if len(self._marks) < 2 or self._marks[-1][0] == self._marks[0][0]:
            return None
        (start_s, before), (stop_s, after) = self._marks[0], self._marks[-1]
        return (after - before) / (stop_s - start_s)
