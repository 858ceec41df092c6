"""Run one block in this process, with no socket: for tests, benchmarks and notebooks."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

from risflow.errors import InputError
from risflow.inputs.parameters import convert, suggest
from risflow.runtime.block import Block, Context, Source
from risflow.runtime.driver import Outlet, attach, change, check_declaration, describe_outputs, handlers_of
from risflow.runtime.transport.wire import Copier


class Harness:
    """Checks and starts a block, feeds it, and keeps what it emits.

    Args:
        block: The block's class.
        params: Its parameters, as a table or as its ``Params``.
        streams: What `Block.check` is told of each input, such as the ``descriptions`` of the harness upstream.
        unconnected: Optional ports to leave without an edge.
        seed, name, subframes: Those of the run; see `Context`.
        copy: Take every message through the wire format, as a stream would. Turn it off to time the block alone;
            what it emitted may then be overwritten by its next call.
    """

    def __init__(
        self,
        block: type[Block],
        params: Any = None,
        *,
        streams: Mapping[str, Any] | None = None,
        unconnected: Iterable[str] = (),
        seed: int = 0,
        name: str = "block",
        subframes: int | None = None,
        copy: bool = True,
    ) -> None:
        check_declaration(block)
        connected = frozenset({*block.inputs, *block.outputs}.difference(unconnected))
        checked = convert({} if params is None else params, block.Params, prefix=name)
        self.block: Any = block(checked, Context(name, seed, subframes, connected))
        self.emitted: dict[str, list[Any]] = {port: [] for port in block.outputs}
        """All that has left by each output. Clear a list to free its memory."""
        forward = [port for port, kind in block.inputs.items() if port in connected and not kind.feedback]
        self.descriptions = describe_outputs(self.block, {port: (streams or {}).get(port) for port in forward})
        """What the block's check said of each output."""
        self._copy = copy
        self._handlers = handlers_of(self.block)
        self._copiers: dict[tuple[str, type], Callable[[Any], Any]] = {}
        self._fresh: list[Any] = []
        self._closed = False
        attach(self.block, {port: self._outlet(port) for port in block.outputs if port in connected})
        try:
            self.block.start()
        except BaseException:
            self.close()
            raise

    def _copier(self, cls: type) -> Callable[[Any], Any]:
        return Copier(cls) if self._copy else lambda message: message

    def _outlet(self, port: str) -> Outlet:
        copier, is_first = self._copier(self.block.outputs[port].type), port == next(iter(self.emitted))

        def keep(message: Any, hand_over: bool) -> None:
            self.emitted[port].append(message := copier(message))
            if is_first:
                self._fresh.append(message)

        return keep

    def _take_fresh(self) -> list[Any]:
        fresh, self._fresh = self._fresh, []
        return fresh

    def feed(self, *messages: Any, port: str | None = None) -> list[Any]:
        """Give messages to an input. Returns what they brought out of the first output.

        Args:
            messages: Of that input's type.
            port: The input's name; by default the first.
        """
        port = next(iter(self._handlers), "") if port is None else port
        if port not in self._handlers:
            raise InputError(f"there is no input {port!r}; {suggest(port, self._handlers)}")
        for message in messages:
            # As in a stream, a message of a subclass keeps its own fields.
            taken = self.block.inputs[port].type
            if (key := (port, type(message) if isinstance(message, taken) else taken)) not in self._copiers:
                self._copiers[key] = self._copier(key[1])
            self._handlers[port](self._copiers[key](message))
        return self._take_fresh()

    def produce(self, subframes: int = 1) -> list[Any]:
        """Drive a source, unpaced. Returns its first output's messages.

        Args:
            subframes: How many to ask for. The source may end sooner.
        """
        if not isinstance(self.block, Source):
            raise InputError(f"{type(self.block).__name__} is not a source")
        while subframes > 0 and (made := self.block.produce()) is not None:
            subframes -= made
        return self._take_fresh()

    def set(self, **values: Any) -> None:
        """Change live parameters between two messages, as `risflow set` does.

        Args:
            values: Their new values.
        """
        change(self.block, values)

    def finish(self) -> list[Any]:
        """End the stream and close the block. Returns what that brought out of the first output."""
        try:
            self.block.context.ended.update(self._handlers)
            self.block.finish()
            self.metrics = dict(self.block.metrics())
        finally:
            self.close()
        return self._take_fresh()

    def run(self, messages: Iterable[Any]) -> list[Any]:
        """Feed a whole stream to the first input and finish. Returns the first output's messages.

        Args:
            messages: Of that input's type.
        """
        return self.feed(*messages) + self.finish()

    def close(self) -> None:
        """Close the block without ending its stream, as a failed run would."""
        if not self._closed:
            self._closed = True
            self.block.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
