"""Run a whole graph in the calling thread: the same results with no socket, for debuggers, profilers and studies."""

import contextlib
import os
from collections.abc import Callable, Generator
from time import perf_counter, sleep, time
from typing import Any

from risflow.errors import InputError, RunError
from risflow.runtime.driver import Outlet, attach, failure_of
from risflow.runtime.graph.plan import Node, Plan
from risflow.runtime.launch.control import Control, TooLateError
from risflow.runtime.launch.runner import TICK_S, Inlet, Runner
from risflow.runtime.launch.signals import StopRequests
from risflow.runtime.launch.summary import Progress, Watch, summarise
from risflow.runtime.transport.wire import Copier


class _Local(Runner):
    """Queues are emptied before a source is asked again, so nothing is dropped. One block stands for its replicas."""

    def __init__(self, plan: Plan, node: Node, inlets: list[Inlet]) -> None:
        super().__init__(node, [inlet for inlet in inlets if inlet.edge.target is node])
        self.outlets = [inlet for inlet in inlets if inlet.edge.source is node]
        self.sent = {inlet.number: 0 for inlet in self.outlets}
        self.finished = False
        attach(self.block, {inlet.edge.output: self._outlet(inlet.edge.output) for inlet in self.outlets})

    def _outlet(self, port: str) -> Outlet:
        targets = [(inlet, Copier(inlet.edge.port.type)) for inlet in self.outlets if inlet.edge.output == port]

        def emit(message: Any, hand_over: bool) -> None:
            for inlet, copy in targets:
                inlet.queue[self.sent[inlet.number]] = copy(message), self.origin_s, time()
                self.sent[inlet.number] += 1

        return emit

    def drain(self) -> bool:
        """Handle all that waits. True if there was anything."""
        moved = False
        while not self.over and self.step():
            moved = True
        if self.over:
            self.finish()
            self.close()
            for inlet in self.outlets:
                inlet.total = self.sent[inlet.number]
            self.finished = True
        return moved or self.over


class _Run:
    def __init__(self, plan: Plan, control: Control, watch: Watch | None) -> None:
        self.inlets = [Inlet(plan, edge) for edge in plan.edges]
        for inlet in self.inlets:
            inlet.stride = 1
        self.runners = [_Local(plan, node, self.inlets) for node in plan.nodes]
        self.control, self.watch, self.stops = control, watch, StopRequests()
        for runner in self.runners:
            runner.block.context.stop = self.stops.ask
            runner.block.context.stopped = lambda: self.stops.asked
        self.started_s: float | None = None

    def call(self, runner: _Local, method: Callable[[], Any]) -> Any:
        try:
            return method()
        except Exception as error:
            raise failure_of(runner.node.name, error) from error

    def _deliver(self, node: Node, values: dict[str, Any]) -> Generator[None, None, int | None]:
        yield from ()
        if (runner := next(each for each in self.runners if each.node is node)).finished:
            raise TooLateError(f"the stream has ended at {node.name}")
        try:
            return runner.change(values)
        except InputError:
            raise
        except Exception as error:
            raise failure_of(node.name, error) from error

    def run(self) -> None:
        with self.stops, contextlib.ExitStack() as stack:
            for runner in self.runners:
                stack.callback(self.call, runner, runner.close)
                self.call(runner, runner.block.start)
            self.control.attach(self._deliver)
            while not self.stops.asked and not all(self.call(each, each.block.ready) for each in self.runners):
                sleep(0.01)
                self.control.serve()
            if not self.stops.asked:
                self.stops.raise_on_repeat()
                self.started_s = perf_counter()
                self._flow()

    def _flow(self) -> None:
        tick_s = perf_counter() + TICK_S
        while live := [runner for runner in self.runners if not runner.finished]:
            if perf_counter() >= tick_s:
                tick_s = perf_counter() + TICK_S
                self._tick(live)
            if sum(self.call(runner, runner.drain) for runner in live):
                continue
            sources = [runner for runner in live if not runner.inlets]
            if not sources or any(len(inlet.queue) > inlet.edge.window for r in live for inlet in r.inlets.values()):
                waits = [f"{each.node.name} waits for {port}" for each in live if (port := each.block.wants())]
                raise RunError(f"the flowgraph is stuck: {', '.join(waits)}")
            source = min(sources, key=lambda runner: runner.produced)
            if self.stops.asked:
                source.over = True
            elif (wait_s := source.due_in_s()) > 0:
                sleep(min(wait_s, TICK_S))
            else:
                self.call(source, source.produce)

    def _tick(self, live: list[_Local]) -> None:
        for runner in live:
            self.call(runner, runner.block.idle)
        self.control.serve()
        out = min((inlet.meter.count for inlet in self.inlets if inlet.meter is not None), default=0)
        pids = {runner.node.name: [os.getpid()] for runner in self.runners}
        if self.watch is not None and self.watch(Progress(self.runners[0].produced, out, pids)):
            self.stops.ask()


def run_in_process(plan: Plan, control: Control, watch: Watch | None) -> dict[str, Any]:
    """Run the graph and return its summary."""
    run = _Run(plan, control, watch)

    def summary(status: str) -> dict[str, Any]:
        reports = {plan.seats_of(runner.node)[0].number: runner.report() for runner in run.runners}
        for report, runner in zip(reports.values(), run.runners, strict=True):
            report.pids, report.sent = [os.getpid()], runner.sent
        duration_s = 0.0 if run.started_s is None else perf_counter() - run.started_s
        return summarise(plan, reports, duration_s, status, control.changes)

    try:
        run.run()
    except (InputError, RunError) as error:
        if run.started_s is not None:
            vars(error)["summary"] = summary("failed") | {"error": str(error)}
        raise
    return summary("stopped" if run.stops.asked else "done")
