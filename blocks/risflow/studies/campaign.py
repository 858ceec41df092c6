"""The subframes of many captures, estimated in order by this process, by several, or by a Dask cluster.

Only this process reads the files. Workers are sent the tensors, so they need no shared disk.
"""

import itertools
import math
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from risflow.errors import about, warn
from risflow.estimation.base import Estimator
from risflow.estimation.methods import estimator_for
from risflow.estimation.settings import EstimatorSettings
from risflow.formats.captures import Capture
from risflow.formats.stored import Subframe
from risflow.inputs.parameters import load_class
from risflow.model.link import LinkSetup
from risflow.model.record import Estimate
from risflow.runtime.log import tell
from risflow.studies import workers

_PATIENCE_S = 3.0
_JOB_SUBFRAMES = 8  # enough to be worth the trip to a worker
_JOB_BYTES = 2**22
_LONGEST_TRACK_BYTES = 2**28  # a track cannot be cut, so it travels whole

_thread = threading.local()

OwnSettings = Mapping[Capture, EstimatorSettings]
"""Those that some captures have in place of the campaign's."""


class NamedCapture(NamedTuple):
    """A capture, and what its records call it."""

    file: str
    capture: Capture

    @property
    def tensor_bytes(self) -> int:
        return 8 * math.prod(self.capture.link.tensor_shape)


class Record(NamedTuple):
    """An estimate, and the file that it is of."""

    file: str
    estimate: Estimate


class _Piece(NamedTuple):
    """Consecutive subframes of one file. With `track` they are all of it."""

    file: str
    link: LinkSetup
    subframes: Iterable[Subframe]
    settings: EstimatorSettings


class _Job(NamedTuple):
    settings: EstimatorSettings
    pieces: list[_Piece]


def _estimated(estimator: Estimator, piece: _Piece) -> Iterator[Record]:
    if piece.settings != estimator.settings or piece.settings.track:
        estimator = estimator_for(piece.settings)
    for number, time_s, y, missing in piece.subframes:
        with about(piece.file):
            estimate = estimator.estimate(y, piece.link, subframe=number, time_s=time_s, missing=missing)
        yield Record(piece.file, estimate)


def _ready(settings: EstimatorSettings) -> Estimator:
    """This thread's estimator. It keeps its tables from job to job, and a forked worker inherits it warm."""
    estimator = getattr(_thread, "estimator", None)
    # A Dask worker outlives the command, and the next may bring another version of the user's class.
    is_stale = ":" in settings.method and type(estimator) is not load_class(settings.method)
    if estimator is None or is_stale or estimator.settings != settings:
        _thread.estimator = estimator = estimator_for(settings)
        estimator.warm_up()
    return estimator


def _do(job: _Job) -> list[Record]:
    return [record for piece in job.pieces for record in _estimated(_ready(job.settings), piece)]


_WORK = workers.Work(_do, lambda job: [job.settings.method], in_order=True, what_is_kept="the records so far are whole")


def _jobs(
    captures: Sequence[NamedCapture], settings: EstimatorSettings, own: OwnSettings, most_subframes: int
) -> Iterator[_Job]:
    pieces: list[_Piece] = []
    share = 0.0  # of a full job
    try:
        for named in captures:
            file, capture = named
            full = max(min(most_subframes, _JOB_BYTES // named.tensor_bytes), 1)
            with capture:
                for first in (reading := capture.subframes()):
                    pieces.append(_Piece(file, capture.link, subframes := [first], own.get(capture, settings)))
                    subframes.extend(itertools.islice(reading, None if settings.track else full - 1))
                    if (share := share + len(subframes) / full) > 1 - 1e-9:
                        yield _Job(settings, pieces)
                        pieces, share = [], 0.0
    except Exception:
        yield _Job(settings, pieces)  # what came before the damage still counts
        raise
    if pieces:
        yield _Job(settings, pieces)


def _in_this_process(captures: Sequence[NamedCapture], estimator: Estimator, own: OwnSettings) -> Iterator[Record]:
    for file, capture in captures:
        with capture:
            piece = _Piece(file, capture.link, capture.subframes(), own.get(capture, estimator.settings))
            yield from _estimated(estimator, piece)


@contextmanager
def _telling(text: str) -> Iterator[None]:
    timer = threading.Timer(_PATIENCE_S, tell, [text])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()  # workers are forked only where there is no other thread


def ready_estimator(settings: EstimatorSettings) -> Estimator:
    """A new one for this thread, with its kernels loaded. If that takes long, the user is told why."""
    _thread.estimator = None
    with _telling("loading the kernels; the first run compiles them"):
        return _ready(settings)


@contextmanager
def campaign(
    captures: Sequence[NamedCapture],
    settings: EstimatorSettings,
    replicas: int = 1,
    scheduler: str | None = None,
    own: OwnSettings | None = None,
) -> Iterator[Iterator[Record]]:
    """The records in the order of the files, wherever they are made. With `track`, each file is a track of its own."""
    total = sum(len(each.capture) for each in captures)
    too_long = [each.file for each in captures if len(each.capture) * each.tensor_bytes > _LONGEST_TRACK_BYTES]
    if settings.track and too_long and (replicas > 1 or scheduler is not None):
        warn(f"track: {too_long[0]} is too long to send to a worker as one track; running in one process")
        replicas, scheduler = 1, None
    if scheduler is not None:
        backend = workers.cluster(scheduler, [settings.method], tell, _WORK)
    else:
        estimator = ready_estimator(settings)
        if (replicas := min(replicas, len(captures) if settings.track else total)) <= 1:
            yield _in_this_process(captures, estimator, own or {})
            return
        backend = workers.local(replicas, (), _WORK)
    with backend as run:
        most_subframes = min(_JOB_SUBFRAMES, math.ceil(total / (4 * max(replicas, 2))))
        yield itertools.chain.from_iterable(run(_jobs(captures, settings, own or {}, most_subframes)))
