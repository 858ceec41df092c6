"""Ctrl-C, SIGTERM and a closed terminal as requests to stop."""

import math
import signal
import threading
import time
from collections.abc import Callable
from typing import Any, Self

DRAIN_S = 2.5  # whoever sends SIGTERM will not wait long, so the stream gets this much and is then cut
_REPEAT_S = 0.2  # a wrapper may pass on a Ctrl-C that has reached us already


class StopRequests:
    """While entered, the first signal asks the stream to drain. Another Ctrl-C, or SIGTERM's deadline, cuts it."""

    def __init__(self, on_request: Callable[[], None] = lambda: None) -> None:
        self.asked = False
        self._on_request = on_request
        self._first_s = self._deadline_s = math.inf
        self._raises = False
        self._previous: dict[int, Any] = {}

    @property
    def overdue(self) -> bool:
        return time.monotonic() >= self._deadline_s

    def ask(self) -> None:
        self.asked = True
        self._on_request()

    def raise_on_repeat(self) -> None:
        """For a caller that may be stuck in a block: a second signal raises KeyboardInterrupt."""
        self._raises = True

    def _handle(self, number: int, frame: object) -> None:
        now_s = time.monotonic()
        self._first_s = min(self._first_s, now_s)
        if now_s > self._first_s + _REPEAT_S:
            self._deadline_s = now_s
            if self._raises:
                raise KeyboardInterrupt
        elif number != signal.SIGINT:
            self._deadline_s = now_s + DRAIN_S
        self.ask()

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                    self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
