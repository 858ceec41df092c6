"""A sweep's memory on disk: its settings in study.json, and one line of trials.jsonl for each finished trial."""

import fcntl
import hashlib
import json
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

import msgspec
import numpy as np

from risflow.errors import InputError
from risflow.formats.output import replacing
from risflow.inputs.run_files import one_run
from risflow.inputs.text import check_version, read_text
from risflow.studies.job import Outcome, make_point, user_modules
from risflow.studies.study import Study

JOURNAL_VERSION = 1


def _flat_point(study: Study, table: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for section, value in msgspec.to_builtins(make_point(study.trial, table)).items():
        flat |= {f"{section}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {section: value}
    return dict(json.loads(json.dumps(flat)))


def _identity(study: Study) -> dict[str, Any]:
    """All that the numbers depend on, flat, with the defaults filled in. The number of trials is no part of it."""
    file = study.file
    identity: dict[str, Any] = {"risflow": version("risflow"), "seed": file.seed, "methods": sorted(file.methods)}
    identity["trial"] = study.trial.__name__
    identity |= {"vary": list(study.vary)} | {f"vary.{key}": values for key, values in study.vary.items()}
    identity |= _flat_point(study, study.table(0))
    identity["estimator keys given"] = sorted(file.estimator)
    identity |= {f"cases.{name}": file.cases[name] for name in study.vary.get("case", ())}
    identity |= {f"content of {name}": table.digest for name, table in study.tables.items()}
    for name, path in user_modules(study.classes).items():
        identity[f"source of {name}"] = hashlib.sha256(path.read_bytes()).hexdigest()[:16]
    return dict(json.loads(json.dumps(identity)))


class Journal:
    """Knows where each trial's line is, so that results are read in order whatever order they came in."""

    def __init__(self, directory: Path, study: Study) -> None:
        self._path, self._methods = directory / "trials.jsonl", set(study.file.methods)
        self._offsets = np.full((len(study.points), study.file.trials), -1, np.int64)
        settings_path, identity = directory / "study.json", _identity(study)
        ours = settings_path.exists()
        if ours:
            _check_settings(settings_path, identity if _holds_something(self._path) else None, _flat_point(study, {}))
        for path in () if ours else (directory / "results.csv", directory / "trials.csv", self._path):
            if _holds_something(path):
                raise InputError(f"{path}: this is not from a sweep that can go on; choose another --out")
        try:
            directory.mkdir(parents=True, exist_ok=True)
            self._file = self._path.open("a+b")
        except OSError as error:
            raise InputError(f"{directory}: cannot write there: {error.strerror}") from None
        try:
            self._lock()
            if not _holds_something(self._path):
                with replacing(settings_path) as file:
                    file.write(
                        json.dumps({"version": JOURNAL_VERSION, "settings": identity}, indent=1).encode() + b"\n"
                    )
            self._index()
        except BaseException:
            self._file.close()
            raise

    def _lock(self) -> None:
        try:
            fcntl.lockf(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise InputError(f"{self._path.parent}: another sweep is writing there") from None
        except OSError:
            pass  # some cluster file systems have no locks

    def _index(self) -> None:
        self._file.seek(0)
        self._end = 0
        for number, line in enumerate(self._file, 1):
            if not line.endswith(b"\n"):
                break
            try:
                outcome = msgspec.json.decode(line, type=Outcome)
            except (msgspec.DecodeError, UnicodeError):
                outcome = Outcome(-1, -1, {})
            if (
                not 0 <= outcome.point < len(self._offsets)
                or outcome.trial < 0
                or outcome.methods.keys() != self._methods
            ):
                raise InputError(f"{self._path}: line {number} is damaged; delete it, and that trial runs again")
            if outcome.trial < self._offsets.shape[1]:
                self._offsets[outcome.point, outcome.trial] = self._end
            self._end += len(line)
        self._file.truncate(self._end)  # a line that a kill cut short

    @property
    def done(self) -> int:
        """How many of the wanted trials are there."""
        return int(np.count_nonzero(self._offsets >= 0))

    def missing(self) -> Iterator[tuple[int, int]]:
        """(point, trial), all points of a trial together, so that the pace is even."""
        for trial, offsets in enumerate(self._offsets.T):
            yield from ((point, trial) for point in np.flatnonzero(offsets < 0).tolist())

    def add(self, outcome: Outcome) -> None:
        """Store a trial for good."""
        line = msgspec.json.encode(outcome) + b"\n"
        self._file.write(line)
        self._file.flush()
        self._offsets[outcome.point, outcome.trial] = self._end
        self._end += len(line)

    def outcomes(self, point: int) -> Iterator[Outcome]:
        """The trials of one point, in order."""
        for offset in self._offsets[point]:
            self._file.seek(offset)
            yield msgspec.json.decode(self._file.readline(), type=Outcome)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()


def _holds_something(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


def _check_settings(path: Path, identity: dict[str, Any] | None, defaults: dict[str, Any]) -> None:
    """With no `identity` there is nothing to mix with, and the file only has to be a sweep's.

    A setting that the file lacks was added later, and had its default.
    """
    try:
        with one_run(apart=True):  # the sweep's own output, and no input
            stored = json.loads(read_text(path))
        check_version(stored["version"], JOURNAL_VERSION, str(path))
        before = dict(stored["settings"])
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, RecursionError):
        raise InputError(f"{path}: this is not a sweep's record of its settings; choose another --out") from None
    before = defaults | before
    identity = identity or before
    for key in identity | before:
        if before.get(key) != identity.get(key):
            raise InputError(
                f"{path.parent} holds results for other settings: {key} was {before.get(key)}, and is now "
                f"{identity.get(key)}; choose another --out, or delete that directory"
            )
