"""Blocks that know no radio, for the tests of the runtime. They load as ``toy_blocks:NAME``."""

import os
import signal
import threading
from pathlib import Path
from typing import ClassVar

import msgspec
import numpy as np

from risflow import Block, Estimate, InputError, Parameters, Port, Shared, Source
from risflow.errors import warn


class Setup(msgspec.Struct, frozen=True):
    era: int


class Number(msgspec.Struct):
    """Every element of ``array`` equals ``value``, so a block can tell when memory was overwritten."""

    value: int
    array: np.ndarray
    setup: Shared[Setup] = Setup(0)

    def verify(self):
        if not (self.array == self.value).all():
            raise ValueError(f"message {self.value} holds {np.unique(self.array)}")


class Count(Source):
    """Counts from 0, always in the same buffer."""

    outputs: ClassVar = {"out": Port(Number, "0, 1, 2 and so on")}

    class Params(Parameters, frozen=True):
        size: int = 4
        period_s: float | None = None
        era_length: int = 10**9
        lend: bool = False

    def start(self):
        self.period_s, self.value, self.setup = self.params.period_s, 0, Setup(0)
        self.array = np.empty(self.params.size, np.int64)

    def produce(self):
        if self.value % self.params.era_length == 0:
            self.setup = Setup(self.value // self.params.era_length)
        array = self.new_array(self.array.shape, np.int64) if self.params.lend else self.array
        array[:] = self.value
        (self.hand_over if self.params.lend else self.emit)(Number(self.value, array, self.setup))
        self.value += 1
        return 1


class Pass(Block):
    """Passes messages on, and at the values ``at`` does what ``fault`` says."""

    inputs: ClassVar = {"in": Port(Number)}
    outputs: ClassVar = {"out": Port(Number)}

    class Params(Parameters, frozen=True):
        fault: str = ""
        at: tuple[int, ...] = ()
        once: str | None = None  # a directory in which to note that a fault has happened
        replicas: int = 1
        hang_timeout_s: float = 60.0

    def start(self):
        if self.params.fault == "start":
            raise OSError("no such device")
        if self.params.fault == "die_in_start" and os.path.exists(self.params.once):
            os._exit(3)

    def fails(self, number):
        if number.value not in self.params.at:
            return False
        if self.params.once is not None:
            note = Path(self.params.once, f"{self.context.name}-{number.value}")
            if note.exists():
                return False
            note.parent.mkdir(exist_ok=True)
            note.touch()
        return True

    def work(self, number):
        number.verify()
        match self.params.fault if self.fails(number) else "":
            case "raise":
                raise ZeroDivisionError("boom")
            case "bad_input":
                raise InputError("cut short")
            case "die" | "die_in_start":
                os.kill(os.getpid(), signal.SIGKILL)
            case "hang":
                threading.Event().wait()
            case "warn":
                warn("is that so?")
            case "skip":
                return
            case "wrong_type":
                number = Number("three", number.array)
            case "twice":
                self.emit(number)
        self.answer(number)

    def answer(self, number):
        self.hand_over(number)


class Sturdy(Pass):
    """A restartable `Pass`. Its stand-in is the negative value."""

    outputs: ClassVar = {"out": Port(Number, result=True)}
    restartable = True

    def stand_in(self, number):
        self.emit(Number(-number.value, -number.array, number.setup))


class Guess(Sturdy):
    """Stands for the estimator, and compiles nothing."""

    outputs: ClassVar = {"out": Port(Estimate, result=True)}

    def answer(self, number):
        self.emit(Estimate(subframe=number.value, method="guess", status="ok"))


class Keep(Block):
    """Keeps every message to the end. With a ``gate``, a FIFO, it stalls at its first until that is opened."""

    inputs: ClassVar = {"in": Port(Number)}

    class Params(Parameters, frozen=True):
        gate: str | None = None
        hold: bool = False

    def start(self):
        self.values, self.eras, self.held, self.setups = [], [], [], {}

    def work(self, number):
        if self.params.gate is not None and not self.values:
            Path(self.params.gate).read_bytes()
        number.verify()
        self.values.append(number.value)
        self.eras.append(number.setup.era)
        self.setups[id(number.setup)] = number.setup
        if self.params.hold:
            self.held.append(number)

    def metrics(self):
        for number in self.held:
            number.verify()
        return {"values": self.values, "eras": self.eras, "setups": len(self.setups)}


class Discard(Block):
    inputs: ClassVar = {"in": Port(msgspec.Struct)}

    def work(self, message):
        self.counters["messages"] += 1


class Add(Block):
    """Adds to each value the one that comes back for it."""

    inputs: ClassVar = {"in": Port(Number), "back": Port(Number, feedback=True)}
    outputs: ClassVar = {"out": Port(Number)}

    def start(self):
        self.waiting = None

    def wants(self):
        return "in" if self.waiting is None else "back"

    def work(self, number):
        self.waiting = number.value

    def on_back(self, number):
        total, self.waiting = self.waiting + number.value, None
        self.emit(Number(total, np.full(2, total)))


class Delay(Block):
    inputs: ClassVar = {"in": Port(Number)}
    outputs: ClassVar = {"out": Port(Number)}

    class Params(Parameters, frozen=True):
        by: int = 1

    def start(self):
        for _ in range(self.params.by):
            self.emit(Number(0, np.zeros(2)))

    def work(self, number):
        self.emit(number)
