"""The launcher's view of one block's process: what it has said, whether it hangs, and whether it gets another life."""

import contextlib
import os
import signal
from collections import Counter

import msgspec

from risflow.errors import InputError, RunError, about, told, warn
from risflow.runtime.launch.change_log import Answer
from risflow.runtime.launch.process import Notice, fork, serve
from risflow.runtime.launch.status import CLOSING, NOTHING, STARTING
from risflow.runtime.launch.summary import Report
from risflow.runtime.launch.worker import Post
from risflow.runtime.log import tell

POISON_DEATHS = 3
_HANG_TIMEOUT_S = 10.0
_MIN_SILENCE_S = 1.0  # a process that waits shows life only a few times a second
# Deaths in a row that no message explains: with none in hand and none handled, or while standing in for one.
# SIGKILL comes from outside, and says less of the block.
_FUTILE_DEATHS, _FUTILE_KILLS = 3, 30


class Child:
    def __init__(self, post: Post) -> None:
        self.post, self.status, self.name = post, post.status, post.seat.name
        self.ready = self.done = False
        self.failure: InputError | RunError | None = None
        self.pipe: int | None = None
        self.pids: list[int] = []
        self.answer, self._report = Answer(0), Report()
        self._deaths: Counter[int] = Counter()
        self._futile = 0
        self._start_s = 0.0
        self.status.position = post.seat.replica

    def start(self) -> None:
        status = self.status
        status.phase, status.in_hand, status.compiling = STARTING, NOTHING, 0
        self.post.life = len(self.pids)
        self._unread, self._hung, self._silent_s = b"", False, 0.0
        self._beats, self._handled = status.beats, status.handled
        self.pipe, writer = os.pipe()
        try:
            os.set_blocking(self.pipe, False)
            status.pid = fork(self.name, lambda: serve(self.post, writer))
            self.pids.append(status.pid)
        finally:
            os.close(writer)

    def read(self) -> None:
        """Take in what the process has said."""
        with contextlib.suppress(BlockingIOError):
            while self.pipe is not None:
                if not (data := os.read(self.pipe, 2**16)):
                    self._close_pipe()
                self._unread += data
        *lines, self._unread = self._unread.split(b"\n")
        for line in lines:
            notice = msgspec.json.decode(line, type=Notice)
            self.ready |= notice.ready
            if notice.report is not None and not self.done:
                self._report = notice.report
            self.done |= notice.done
            if notice.answer is not None and notice.answer.number > self.answer.number:
                self.answer = notice.answer
            if notice.warning is not None and notice.warning not in told:
                with about(self.post.seat.node.name):
                    warn(notice.warning)
            if notice.error is not None and self.failure is None:
                self.failure = (InputError if notice.bad_input else RunError)(notice.error)

    def _close_pipe(self) -> None:
        if self.pipe is not None:
            os.close(self.pipe)
            self.pipe = None

    def reap(self) -> int | None:
        """The exit code, negative for a signal, if the process has just ended."""
        self.read()
        if not self.status.pid:
            return None
        try:
            pid, status = os.waitpid(self.status.pid, os.WNOHANG)
        except ChildProcessError:  # the program that runs us ignores SIGCHLD
            pid, status = self.status.pid, 0
        if not pid:
            return None
        self.status.pid = 0
        self.read()
        self._close_pipe()
        return os.waitstatus_to_exitcode(status)

    def look_after(self, elapsed_s: float) -> None:
        """Raise if the process has failed; restart it if it has died or hangs, and may be restarted."""
        code = self.reap()
        if self.failure is not None:
            raise self.failure
        if code is not None:
            try:
                self._after_death(code)
            except RunError as error:
                self.failure = error  # so that it stands, should a `watch` catch it
                raise
        elif self.post.seat.node.cls.restartable:
            self._kill_if_hung(elapsed_s)

    @property
    def _timeout_s(self) -> float:
        return getattr(self.post.seat.node.params, "hang_timeout_s", _HANG_TIMEOUT_S)

    def _kill_if_hung(self, elapsed_s: float) -> None:
        status = self.status
        if not self.ready:
            self._start_s += elapsed_s
        if not self.ready or status.beats != self._beats or status.compiling or status.phase == CLOSING:
            self._beats, self._silent_s = status.beats, 0.0
            return
        self._silent_s += elapsed_s
        allowed_s = self._timeout_s if status.in_hand != NOTHING else max(self._timeout_s, _MIN_SILENCE_S)
        if self._silent_s > allowed_s + (_HANG_TIMEOUT_S + 3 * self._start_s if status.phase == STARTING else 0):
            self._hung = True
            os.kill(status.pid, signal.SIGKILL)

    def _after_death(self, code: int) -> None:
        cause = f"exited with status {code}" if code >= 0 else f"was killed by {_signal_name(-code)}"
        if self._hung:
            cause = f"hung for more than hang_timeout_s = {self._timeout_s:g}"
        death, sequence = f"block {self.name!r} (pid {self.pids[-1]}) {cause}", self.status.in_hand
        if not self.post.seat.node.cls.restartable:
            raise RunError(death)
        self._futile = 0 if self.status.handled != self._handled or sequence != NOTHING else self._futile + 1
        most_futile = _FUTILE_KILLS if code == -signal.SIGKILL and not self._hung else _FUTILE_DEATHS
        if self._futile >= most_futile:
            raise RunError(f"{death}; that is {self._futile} times in a row without doing any work")
        self._deaths = Counter({each: n for each, n in self._deaths.items() if each >= self.status.position})
        if sequence != NOTHING:
            self._deaths[sequence] += 1
            if self._deaths[sequence] >= POISON_DEATHS + most_futile:
                raise RunError(f"{death}, even while standing in for message {sequence}")
        self.post.poisoned = frozenset(each for each, count in self._deaths.items() if count >= POISON_DEATHS)
        self.start()
        verdict = f"; message {sequence} has ended it three times and is given up" * (sequence in self.post.poisoned)
        tell(f"warning: {death}; restarted as pid {self.status.pid}{verdict}")

    def report(self) -> Report:
        """The last report, with what is known over all lives."""
        report, status = self._report, self.status
        report.pids, report.busy_s, report.cpu_s = self.pids, status.busy_s, status.cpu_s
        if not self.post.seat.node.cls.inputs:
            report.produced = status.handled
        return report


def _signal_name(number: int) -> str:
    try:
        return signal.Signals(number).name
    except ValueError:
        return f"signal {number}"
