"""Changes of live parameters in a run, as its launcher takes them: from `Flowgraph.set`, or from the control socket."""

import json
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future
from typing import Any, Self

import msgspec

from risflow.errors import InputError, RunError, printable, warn
from risflow.inputs.naming import prefixed
from risflow.inputs.parameters import changed, parse_assignment
from risflow.runtime.graph.plan import Node, Plan
from risflow.runtime.graph.spec import blocks_named
from risflow.runtime.log import tell
from risflow.runtime.transport.keys import Access
from risflow.runtime.transport.requests import Change, Reply, Requests

Settings = list[tuple[str, Any]]
"""Each ``BLOCK.PARAM`` with its value."""
Deliver = Callable[[Node, dict[str, Any]], Generator[None, None, int | None]]
"""Gives a block new values, and yields until it has them. Returns the first subframe that they hold for."""

_ENDED = "the run has ended"


class TooLateError(RunError):
    """A block has no more messages to come, and so no use for a change."""


class Control:
    """Takes one request at a time, a step whenever the launcher calls `serve`."""

    def __init__(self) -> None:
        self.changes: list[Change] = []
        self._launcher = os.getpid(), threading.get_ident()
        self._waiting: deque[tuple[Settings, Future[None]]] = deque()
        self._lock, self._is_over = threading.Lock(), False
        self._requests: Requests | None = None
        self._steps: Generator[None, None, None] | None = None

    def open(self, plan: Plan, endpoint: str | None, access: Access) -> None:
        """With a socket, if there is an endpoint."""
        self._plan = plan
        if endpoint is not None:
            with prefixed("--control"):
                self._requests = Requests(endpoint, access)
            tell(f"taking changes on {self._requests.endpoint}")

    def attach(self, deliver: Deliver, wait: Callable[[], object] = bool) -> None:
        """Once there are blocks. The launcher's own thread calls ``wait`` between the steps of its own request."""
        self._steps, self._wait = self._serving(deliver), wait

    def serve(self) -> None:
        """Take the next step."""
        if self._steps is not None:
            next(self._steps)

    def request(self, settings: Settings) -> None:
        """From any thread of the launcher. Returns when the blocks have the values, or warns that they have ended."""
        if os.getpid() != self._launcher[0]:
            raise InputError("a block cannot change its flowgraph; send a message on an edge")
        with self._lock:
            if self._is_over:
                return
            self._waiting.append((settings, done := Future[None]()))
        while threading.get_ident() == self._launcher[1] and not done.done():
            if self._steps is None:
                raise InputError("the flowgraph cannot be changed while it is being checked")
            self._wait()
            self.serve()
        try:
            done.result()
        except TooLateError as error:
            warn(f"{', '.join(key for key, _ in settings)} is left for the next run: {error}")

    def _serving(self, deliver: Deliver) -> Generator[None, None, None]:
        while True:
            while self._waiting:
                settings, done = self._waiting[0]
                try:
                    yield from self._applied(settings, deliver)
                    done.set_result(None)
                except (InputError, TooLateError) as error:
                    done.set_exception(error)
                self._waiting.popleft()
            if self._requests is not None:
                yield from self._answering(self._requests, deliver)
            yield

    def _answering(self, requests: Requests, deliver: Deliver) -> Generator[None, None, None]:
        before, reply = len(self.changes), Reply()
        try:
            if (assignments := requests.receive()) is None:
                return
            yield from self._applied([parse_assignment(each) for each in assignments], deliver)
        except (InputError, TooLateError) as error:
            reply = Reply(error=printable(str(error)), bad_input=isinstance(error, InputError))
        reply.changes = self.changes[before:]
        requests.reply(reply)

    def _applied(self, settings: Settings, deliver: Deliver) -> Generator[None, None, None]:
        """All values are checked before any block gets one."""
        by_block = self._by_block(settings)
        params = {node: changed(node.params, values, node.name) for node, values in by_block.items()}
        for node, values in by_block.items():
            subframe = yield from deliver(node, values)
            node.params = params[node]
            self.changes += [Change(node.name, key, _as_json(value), subframe) for key, value in values.items()]

    def _by_block(self, settings: Iterable[tuple[str, Any]]) -> dict[Node, dict[str, Any]]:
        nodes, found = {node.name: node for node in self._plan.nodes}, dict[Node, dict[str, Any]]()
        for key, value in settings:
            for node in map(nodes.__getitem__, blocks_named(key, nodes)):
                if node.host != self._plan.host:
                    raise InputError(f"{key}: {node.name} runs on host {node.host}; change it by that host's --control")
                found.setdefault(node, {})[key.partition(".")[2]] = value
        return found

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._is_over = True
        for _, done in self._waiting:
            done.set_exception(TooLateError(_ENDED))
        if self._requests is not None:
            self._requests.close(Reply(error=_ENDED))


def _as_json(value: Any) -> Any:
    """JSON has no infinities, so those become "inf" and "-inf"."""
    plain = msgspec.to_builtins(value, enc_hook=lambda each: each.tolist() if hasattr(each, "tolist") else str(each))
    return json.loads(json.dumps(plain), parse_constant=lambda name: str(float(name)))
