"""A study's trials as a data set: the pilots, set-ups and true channels that its methods would meet."""

import itertools
import json
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from risflow.errors import InputError
from risflow.formats.output import check_writable
from risflow.formats.training_set import Example, new_training_set, write_point
from risflow.inputs import limits
from risflow.inputs.naming import prefixed
from risflow.inputs.run_files import note_output, one_run
from risflow.kernels.ahead import usable_cores
from risflow.model.signal import cascade_channel
from risflow.runtime import log
from risflow.runtime.launch.signals import StopRequests
from risflow.studies import workers as backends
from risflow.studies.accuracy import Accuracy
from risflow.studies.job import Job, draw_trial, make_point
from risflow.studies.progress import progress_of
from risflow.studies.study import load_study
from risflow.studies.trial import Point


class _Grid(NamedTuple):
    """Where the dense labels are taken."""

    subcarriers: Sequence[int]
    slots: Sequence[int]


def _example(task: tuple[Job, _Grid | None]) -> Example:
    job, grid = task
    trial, dense = draw_trial(job), None
    assert isinstance(trial, Accuracy)
    if grid:
        channels = [
            cascade_channel(trial.link, trial.paths, *at).astype(np.complex64) for at in itertools.product(*grid)
        ]
        dense = np.reshape(channels, (*map(len, grid), *channels[0].shape))
    return Example(trial.link, trial.paths, trial.y, trial.noise_variance, dense)


_WORK = backends.Work(_example, lambda task: [task[0].kind], in_order=True, what_is_kept="nothing was written")


@one_run()
def write_dataset(
    study: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    settings: Mapping[str, Any] | None = None,
    dense: bool = False,
    subcarriers: Sequence[int] = (),
    slots: Sequence[int] = (),
    workers: int | None = None,
    scheduler: str | None = None,
    quiet: bool = False,
) -> Path:
    """Write a study's trials as `risflow dataset` does, and return the file's path.

    Args:
        study: The name of a shipped study, or a TOML file. Its methods are ignored.
        out: The HDF5 file.
        settings: Changes to the study's keys, such as ``{"trials": 10000, "snr_db": 10}``.
        dense: Add the cascade channel as an array to the labels.
        subcarriers: Those of the dense labels, counted from 1; by default the pilots'.
        slots: Those of the dense labels, counted from 1; by default all of the subframe.
        workers: How many local processes share the trials; by default one for each core.
        scheduler: The address of a Dask scheduler whose workers draw the trials instead.
        quiet: Show no progress.
    """
    backends.check_choice(workers, scheduler)
    if (len(subcarriers) or len(slots)) and not dense:
        raise InputError("--subcarrier, --slot: these have no effect without --dense")
    loaded, path = load_study(study, settings, with_methods=False), Path(out).expanduser()
    points = [make_point(loaded.trial, loaded.table(index)) for index in range(len(loaded.points))]
    with prefixed(str(study)):
        if not issubclass(loaded.trial, Accuracy):
            raise InputError(f"trial: {loaded.file.trial} does not draw one subframe of one channel, as accuracy does")
        for point in points:
            Accuracy.check(point)
    note_output(path)
    if path.suffix.lower() not in (".h5", ".hdf5"):
        raise InputError(f"--out {path}: expected a name that ends in .h5 or .hdf5")
    check_writable(path)
    grids = [_grid(point, subcarriers, slots) if dense else None for point in points]

    trials, total = loaded.file.trials, loaded.file.trials * len(grids)
    tell: Callable[[str], None] = (lambda text: None) if quiet else log.tell
    if scheduler is None:
        backend = backends.local(min(workers or usable_cores(), total), (), _WORK)
    else:
        backend = backends.cluster(scheduler, loaded.classes, tell, _WORK)
    is_writing = False

    def interrupt() -> None:
        if not is_writing:  # h5py's finalisers would swallow the exception
            raise KeyboardInterrupt

    def drawn() -> Iterator[Example]:
        nonlocal is_writing
        for example in run((loaded.job(n, trial), grid) for n, grid in enumerate(grids) for trial in range(trials)):
            advance()
            is_writing = True
            yield example
            is_writing = False
            if stop.asked:
                interrupt()

    with (
        backend as run,
        StopRequests(interrupt) as stop,  # SIGTERM too must unwind, and remove a draft of gigabytes
        progress_of(loaded, 0, total, quiet) as advance,
        new_training_set(path, {"study": loaded.name, "seed": str(loaded.file.seed), "trials": trials}) as file,
    ):
        examples = drawn()
        for index, grid in enumerate(grids):
            group, varied = file.create_group(str(index)), dict(zip(loaded.vary, loaded.points[index], strict=True))
            group.attrs.update(snr_db=points[index].snr_db, point=_json(varied), settings=_json(loaded.table(index)))
            for key, values in grid._asdict().items() if grid else ():
                group[f"H_{key}"] = values
            write_point(group, itertools.islice(examples, trials), trials)
    tell(f"wrote {total} trials to {path}, {path.stat().st_size / 1e6:.1f} MB")
    return path


def _json(settings: dict[str, Any]) -> str:
    return json.dumps(msgspec.to_builtins(settings, enc_hook=str))


def _grid(point: Point, subcarriers: Sequence[int], slots: Sequence[int]) -> _Grid:
    link = point.link.draw(np.random.default_rng(0))
    if point.options.effect != "all":
        raise InputError("--dense: the labels have all of the link's effects, so leave options.effect unset")
    for name, given, last in ("subcarrier", subcarriers, link.subcarriers), ("slot", slots, limits.MAX_AXIS_LENGTH):
        if not all(1 <= each <= last for each in given):
            raise InputError(f"--{name}: expected numbers from 1 to {last}, got {list(given)}")
    grid = _Grid(list(subcarriers) or link.pilot_subcarriers.tolist(), list(slots) or range(1, link.slots + 1))
    shape = *map(len, grid), len(link.precoder) * len(link.combiner), link.ris_cells
    if math.prod(shape) > limits.MAX_DENSE_LABEL_ELEMENTS:
        raise InputError(
            f"--dense: a label of shape {shape} is past the limit of {limits.MAX_DENSE_LABEL_ELEMENTS} elements; "
            "choose fewer with --subcarrier and --slot, or smaller arrays"
        )
    return grid
