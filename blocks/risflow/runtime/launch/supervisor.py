"""The launcher: forks a process for each block, starts the stream, watches over it, and clears up."""

import contextlib
import os
import secrets
import select
import signal
import time
from collections.abc import Callable, Generator
from pathlib import Path
from typing import Any

from risflow.errors import InputError, RunError
from risflow.runtime.graph.plan import Edge, Node, Plan, Seat
from risflow.runtime.launch.change_log import Order, write_order
from risflow.runtime.launch.child import Child
from risflow.runtime.launch.control import Control, TooLateError
from risflow.runtime.launch.hosts import Meeting
from risflow.runtime.launch.process import allow_open_files
from risflow.runtime.launch.runner import TICK_S
from risflow.runtime.launch.signals import StopRequests
from risflow.runtime.launch.status import WAITING, Orders, Status, shared
from risflow.runtime.launch.summary import Progress, Report, Watch, summarise
from risflow.runtime.launch.warden import HURRIED_CLOSE_S, end_processes, make_directory, remove_directory, start_warden
from risflow.runtime.launch.worker import Post
from risflow.runtime.log import tell
from risflow.runtime.transport.endpoints import listen
from risflow.runtime.transport.keys import Access
from risflow.runtime.transport.mailbox import Address
from risflow.runtime.transport.pool import make_pool
from risflow.runtime.tuning import prepare_numba

STUCK_S = 5.0
_CLOSE_S = 10.0
_COMPILE_NEWS_S = 5.0


class Supervisor:
    """Runs this host's share of a plan, once."""

    def __init__(self, plan: Plan, control: Control, quiet: bool, watch: Watch | None, meeting: Meeting | None) -> None:
        self._plan, self._control, self._watch, self._meeting = plan, control, watch, meeting
        self._say: Callable[[str], None] = (lambda text: None) if quiet else tell
        self._seats = [seat for seat in plan.seats if seat.node.host == plan.host]
        self._orders: Orders = shared(Orders)
        self._statuses: list[Status] = list(shared(Status * len(self._seats)))
        self._stops = StopRequests(lambda: setattr(self._orders, "stop", True))
        self._children: list[Child] = []
        self._launched_s = self._looked_s = time.monotonic()
        self._started_s = self._duration_s = self._news_s = self._watch_s = self._stuck_s = 0.0
        self._activity: list[int] = []

    def run(self) -> dict[str, Any]:
        """Returns the summary."""
        try:
            with self._stops, contextlib.ExitStack() as stack:
                self._launch(stack)
                self._supervise()
        except (InputError, RunError) as error:
            if self._orders.go:
                vars(error)["summary"] = self._summary("failed") | {"error": str(error)}
            raise
        return self._summary("stopped" if self._stops.asked else "done")

    def _reports(self) -> dict[int, Report]:
        return {child.post.seat.number: child.report() for child in self._children}

    def _summary(self, status: str) -> dict[str, Any]:
        others = {} if self._meeting is None else self._meeting.reports()
        return summarise(self._plan, others | self._reports(), self._duration_s, status, self._control.changes)

    def _launch(self, stack: contextlib.ExitStack) -> None:
        allow_open_files()
        plan, meeting, directory = self._plan, self._meeting, make_directory()
        stack.callback(remove_directory, directory)
        warden = start_warden(self._orders, self._statuses, directory)
        stack.callback(_dismiss, warden, directory)
        pools = {}
        for number, edge in enumerate(plan.edges):
            if self._can_share_memory(edge) and (pool := make_pool()) is not None:
                pools[number] = pool
                stack.callback(os.close, pool)
        run, access = (secrets.randbits(63), Access()) if meeting is None else (meeting.run, meeting.access)
        for seat, status in zip(self._seats, self._statuses, strict=True):
            addresses = {other.number: self._address(other, directory) for other in plan.neighbours(seat.node)}
            listeners = [stack.enter_context(listen(self._address(seat, directory).endpoint))]
            if meeting is not None and (outside := meeting.addresses(plan).get(seat.number)):
                listeners.append(stack.enter_context(listen(outside.endpoint)))
            post = Post(
                plan, seat, run, os.getpid(), self._orders, status, listeners, addresses, access, pools, directory
            )
            self._children.append(Child(post))
        stack.push(self._end)
        prepare_numba()
        for child in self._children:
            child.start()
        self._control.attach(self._deliver, self._look_after)

    def _deliver(self, node: Node, values: dict[str, Any]) -> Generator[None, None, int | None]:
        number, children = self._orders.changes + 1, [each for each in self._children if each.post.seat.node is node]
        write_order(children[0].post.directory, number, Order(node.name, values))
        self._orders.changes = number
        while not all(child.answer.number == number or child.done for child in children):
            yield
        if not (answers := [child.answer for child in children if child.answer.number == number]):
            raise TooLateError(f"the stream has ended at {node.name}")
        if refusals := [each.refusal for each in answers if each.refusal is not None]:
            raise InputError(refusals[0])
        return max((each.subframe for each in answers if each.subframe is not None), default=None)

    def _can_share_memory(self, edge: Edge) -> bool:
        # A restarted sender would not know its pool.
        here = edge.source.host == edge.target.host == self._plan.host
        return here and self._plan.shared_memory and not edge.source.cls.restartable

    def _address(self, seat: Seat, directory: Path) -> Address:
        if self._meeting is None or seat.node.host == self._plan.host:
            return Address(seat.name, f"ipc://{directory}/{seat.number}")
        return self._meeting.addresses(self._plan)[seat.number]

    def _end(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._meeting is not None:
            self._meeting.leave(error)
        children = {id(child.status): child for child in self._children if child.pids}

        def alive(status: Status) -> bool:
            return id(status) in children and children[id(status)].reap() is None and bool(status.pid)

        end_processes(self._orders, self._statuses, alive, HURRIED_CLOSE_S if self._stops.asked else _CLOSE_S)

    def _supervise(self) -> None:
        orders, told = self._orders, False
        while True:
            ready, done = self._look_after()
            self._control.serve()
            if not orders.go:
                if orders.stop and not ready:
                    return
                if ready:
                    self._go()
            if done and orders.go:
                return
            if orders.enough:
                told = True
                self._stops.ask()
            if orders.stop and not told:
                told = True
                self._say("stopping: the stream drains (Ctrl-C again cuts it short)")
            self._show_compiling()
            if orders.go and self._watch is not None and self._looked_s >= self._watch_s:
                self._watch_s = self._looked_s + 0.9 * TICK_S
                if self._watch(self._progress()):
                    self._stops.ask()

    def _look_after(self) -> tuple[bool, bool]:
        """Wait a tick at most, and see to the processes. Returns whether all are ready, and whether all are done."""
        orders, children = self._orders, self._children
        self._wait()
        # A launcher that was suspended with its processes must not take that time for a hang.
        elapsed_s, self._looked_s = min(time.monotonic() - self._looked_s, 5 * TICK_S), time.monotonic()
        self._duration_s = self._looked_s - self._started_s if orders.go else 0.0
        for child in children:
            child.look_after(elapsed_s)
        ready, done = all(child.ready for child in children), all(child.done for child in children)
        if self._meeting is not None:
            ready, done, stop = self._meeting.exchange(ready, orders.stop, self._reports() if done else None)
            if stop:
                self._stops.ask()
        if orders.go and not done:
            if self._stops.overdue:
                raise RunError("stopped before the stream had drained; the subframes on their way are lost")
            self._check_not_stuck(elapsed_s)
        return ready, done

    def _wait(self) -> None:
        poller = select.poll()
        for child in self._children:
            if child.pipe is not None:
                poller.register(child.pipe, select.POLLIN)
        dying = any(child.pipe is None for child in self._children)
        poller.poll(5 if dying else TICK_S * 1000)

    def _go(self) -> None:
        self._orders.go, self._started_s = True, time.monotonic()
        self._say("running: " + ", ".join(f"{child.name} (pid {child.status.pid})" for child in self._children))

    def _progress(self) -> Progress:
        pids: dict[str, list[int]] = {}
        counts: dict[str, int] = {}
        for child in self._children:
            node = child.post.seat.node
            pids.setdefault(node.name, []).append(child.status.pid)
            if any(edge.target is node for edge in self._plan.measured):
                counts[node.name] = counts.get(node.name, 0) + child.status.measured
        made = (child.status.handled for child in self._children if not child.post.seat.node.cls.inputs)
        return Progress(next(made, 0), min(counts.values(), default=0), pids)

    def _show_compiling(self) -> None:
        names = [child.name for child in self._children if child.status.compiling]
        if names and time.monotonic() >= self._news_s:
            news = f"{time.monotonic() - self._launched_s:.0f} s so far"
            self._say(f"compiling kernels for {', '.join(names)}: {news if self._news_s else 'on the first run only'}")
            self._news_s = time.monotonic() + _COMPILE_NEWS_S

    def _check_not_stuck(self, elapsed_s: float) -> None:
        """If every process is alive and waits for another, none will ever move."""
        activity = [status.handled for status in self._statuses]
        if self._meeting or activity != self._activity or any(each.phase != WAITING for each in self._statuses):
            self._activity, self._stuck_s = activity, 0.0
        if not self._stuck_s:
            self._beats = [status.beats for status in self._statuses]
        self._stuck_s += elapsed_s
        if self._stuck_s > STUCK_S:
            if all(status.beats > beats + 10 for status, beats in zip(self._statuses, self._beats, strict=True)):
                names = ", ".join(child.name for child in self._children if not child.done)
                raise RunError(
                    f"the flowgraph is stuck: {names} wait for each other; "
                    "a feedback loop needs a first message, and queues as long as its delay"
                )
            self._stuck_s = 0.0


def _dismiss(warden: int, directory: Path) -> None:
    remove_directory(directory)  # first, so that there is no moment at which nobody would
    os.kill(warden, signal.SIGKILL)
    with contextlib.suppress(ChildProcessError):
        os.waitpid(warden, 0)
