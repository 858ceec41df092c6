"""The contract between a block and whatever runs it: a process of a flowgraph, or the harness.

The calls come in this order::

    check  ->  start  ->  ready*  ->  (work | on_<port> | produce | idle | change)*  ->  finish  ->  metrics  ->  close
"""

import hashlib
import math
import os
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeVar

import msgspec
import numpy as np

from risflow.inputs.parameters import Parameters
from risflow.inputs.run_files import note_input, note_output
from risflow.runtime.graph.spec import shipped_folder
from risflow.runtime.log import tell
from risflow.runtime.transport.keys import Access

T = TypeVar("T")

INLINE_BYTES = 16384  # a smaller array costs less inside the body of its message than on its own
_PREPARED_ARRAYS, _PREPARED_BYTES = 16, 2**24

SHARED = msgspec.Meta(extra={"shared": True})

Shared = Annotated[T, SHARED]
"""Marks a field of a message that seldom changes, and is never changed in place: ``link: Shared[LinkSetup]``.

It travels only when it is another object than the last time, and until then the receiver gets the same object again.
"""


@dataclass(frozen=True)
class Port:
    """An input or output. Its messages are instances of ``type``, a ``msgspec.Struct``."""

    type: type
    description: str = ""
    optional: bool = field(default=False, kw_only=True)
    """It may be left unconnected."""
    feedback: bool = field(default=False, kw_only=True)
    """An input that may close a cycle. The block ends when its other inputs do. See `Block.wants`."""
    result: bool = field(default=False, kw_only=True)
    """An output with one message a subframe, on which the summary measures count, rate and latency."""


@dataclass
class Context:
    """What a block knows of the run."""

    name: str = "block"
    run_seed: int = 0
    subframes: int | None = None
    """How many subframes the run was asked for."""
    connected: frozenset[str] = frozenset()
    """The names of the ports that have an edge."""
    ended: set[str] = field(default_factory=set)
    """The inputs whose stream is over."""
    directory: Path | None = None
    """Where the flowgraph's file lies."""
    typed: frozenset[str] = frozenset()
    """The text values that came from the command line instead of that file."""
    access: Access = field(default_factory=Access)
    """Who may reach a socket that the block binds."""
    aborted: Callable[[], bool] = bool
    """Whether the run is being cut short. A block that waits for the outside should then give up."""
    latency_s: Callable[[], float] = float
    """How long ago the subframe in hand left its source."""
    stop: Callable[[], object] = bool
    """Ask the run to end as at Ctrl-C: the sources stop, and the stream drains."""
    stopped: Callable[[], bool] = bool
    """Whether the run has been asked to end so, by anyone."""

    @property
    def seed(self) -> int:
        """This block's own 63-bit seed, which depends on the run's seed and the block's name alone."""
        digest = hashlib.sha256(f"{self.run_seed}/{self.name}".encode()).digest()
        return int.from_bytes(digest[:8], "little") >> 1

    def find(self, name: str) -> Path:
        """A file to read: beside the flowgraph, in the current directory, or else among those that risflow ships.

        For a typed name the current directory comes first.
        """
        path = Path(os.path.expanduser(name))
        places = [path] * (name in self.typed) + ([self.directory / path] if self.directory else [])
        path = next(filter(os.path.exists, [*places, path, shipped_folder() / path]), path)
        note_input(path)
        return path

    def claim(self, name: str | Path) -> Path:
        """A file to write. Call it in `Block.check`: it refuses a file that the run reads, or writes already."""
        note_output(path := Path(name).expanduser(), self.name)
        return path


class Block:
    """A step of a flowgraph. Declare ``inputs``, ``outputs`` and ``Params``, and write `work`."""

    inputs: ClassVar[Mapping[str, Port]] = {}
    outputs: ClassVar[Mapping[str, Port]] = {}
    Params: ClassVar[Any] = Parameters

    restartable: ClassVar[bool] = False
    """The block may be restarted, and replicated if ``Params`` has ``replicas``.

    It has one input, emits at most one message an output for each that it receives, leaves that message unchanged,
    and writes `stand_in`. It counts as hung after ``params.hang_timeout_s``, or 10 s, on one message.
    """

    def __init__(self, params: Any, context: Context) -> None:
        self.params = params
        self.context = context
        self.counters: Counter[str] = Counter()
        """Events to show in the summary: ``self.counters["lost_bursts"] += 1``."""
        self._outlets: dict[str | None, Callable[[Any, bool], None]] = {}
        self._allocators: dict[str, Callable[[int], np.ndarray | None]] = {}
        self._warnings: set[str] = set()

    def check(self, streams: Mapping[str, Any]) -> Mapping[str, Any] | None:
        """Refuse what cannot work by raising `InputError`, before any process starts. Open and change nothing.

        ``streams`` holds, for each connected input but the feedback ones, whatever the block upstream said of that
        stream (None if nothing). Return the same for the outputs; with None, each is described like the first input.
        Attributes set here are still there in `start`.
        """
        return None

    def start(self) -> None:
        """Bind sockets and warm kernels up, in the block's own process. No source starts until all blocks have."""

    def ready(self) -> bool:
        """Asked again and again after `start`; no source starts until it is true."""
        return True

    def work(self, message: Any) -> None:
        """Handle a message of the first input; it is the block's to keep. Input ``x`` after it goes to ``on_x``."""
        raise NotImplementedError(f"{type(self).__name__} has inputs, so it needs a method work(self, message)")

    def wants(self) -> str | None:
        """The input to read next, or None for whichever has a message. An input that has ended is not waited for.

        This makes a feedback loop repeatable. To pair two forward streams use `Join`, which cannot deadlock.
        """
        return None

    def idle(self) -> None:
        """Called about ten times a second, busy or not: the time to flush a file or redraw."""

    def change(self, params: Any) -> int | None:
        """Called between two messages, before ``params`` with new values of `Live` ones become ``self.params``.

        Work out anew what follows from them, or refuse them by raising `InputError`. It may return the first subframe
        that they hold for; by default that is the one after the last message's.
        """
        return None

    def finish(self) -> None:
        """The stream has ended: emit what is left."""

    def metrics(self) -> Mapping[str, Any]:
        """This block's part of the summary's ``metrics``, as JSON values."""
        return {}

    def close(self) -> None:
        """Release files and sockets. Called once `start` has been, even if that or the run failed."""

    def stand_in(self, message: Any) -> None:
        """Emit, in place of `work`, the answer to a message that has killed this restartable block three times."""

    def emit(self, message: Any, port: str | None = None) -> None:
        """Send a message, by default on the first output. It is copied, so its arrays may be refilled at once."""
        self._outlets[port](message, False)

    def hand_over(self, message: Any, port: str | None = None) -> None:
        """Like `emit`, for a message whose arrays the block will neither read nor write again.

        That saves the copy of a large array which came whole in a message, or from `new_array`.
        """
        self._outlets[port](message, True)

    def new_array(self, shape: tuple[int, ...], dtype: Any, port: str | None = None) -> np.ndarray:
        """An empty array to fill and `hand_over` on that output."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        allocate = self._allocators.get(port or next(iter(self.outputs))) if size >= INLINE_BYTES else None
        return np.ndarray(shape, dtype, None if allocate is None else allocate(size))

    def prepare_arrays(self, shape: tuple[int, ...], dtype: Any, port: str | None = None) -> None:
        """Call it in `start` if `new_array` will be asked for these. Memory is slow when it is first touched."""
        count = min(_PREPARED_ARRAYS, _PREPARED_BYTES // (math.prod(shape) * np.dtype(dtype).itemsize or 1))
        for array in [self.new_array(shape, dtype, port) for _ in range(count)]:
            array.fill(0)

    def warn(self, text: str) -> None:
        """Tell the user, once for each text, on standard error."""
        if text not in self._warnings and len(self._warnings) < 100:
            self._warnings.add(text)
            tell(f"warning: {self.context.name}: {text}")


class Source(Block):
    """A block without inputs. It is asked to `produce` until it ends, has made the run's count, or is stopped."""

    period_s: float | None = None
    """Set it by the end of `start` to be paced to one subframe a period. None runs free."""

    def produce(self) -> int | None:
        """Emit, and return how many subframes that completed: usually 1, or None when there are no more.

        A source that listens to the outside waits 0.1 s at most, and returns 0 if no subframe was completed.
        """
        raise NotImplementedError(f"{type(self).__name__} is a source, so it needs a method produce(self)")
