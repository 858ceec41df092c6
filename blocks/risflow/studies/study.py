"""A study file, checked whole and spread into its points."""

import itertools
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta

from risflow.errors import InputError
from risflow.inputs import limits
from risflow.inputs.naming import prefixed
from risflow.inputs.parameters import assign, convert, describe, suggest
from risflow.inputs.run_files import note_input
from risflow.inputs.text import check_version, read_toml
from risflow.runtime.block import Context
from risflow.simulation.scenario import Scenario
from risflow.studies.job import Job, load_trial, make_point, method_settings, new_estimator
from risflow.studies.tables import TABLE_KEYS, Snapshots
from risflow.studies.trial import Point, Trial

STUDY_VERSION = 1
SHIPPED = Path(__file__).with_name("shipped")

_POINT_KEYS = ("snr_db", "link", "scenario", "channel", "impairments", "estimator", "options")
_CASE = "case"


class _Span(msgspec.Struct, kw_only=True):
    start: float
    stop: float
    step: float = 1


class StudyFile(msgspec.Struct, kw_only=True):
    """The keys at the top of a study file. The tables are checked at each point."""

    version: int = STUDY_VERSION
    description: str = ""
    trial: str = "accuracy"
    trials: Annotated[int, Meta(ge=1, le=limits.MAX_STUDY_TRIALS)] = 100
    seed: Annotated[int, Meta(ge=0)] = 0
    methods: Annotated[list[str], Meta(min_length=1)]
    figures: list[str] | None = None
    snr_db: Any = None
    link: dict[str, Any] = {}
    scenario: dict[str, Any] = {}
    channel: dict[str, Any] = {}
    impairments: dict[str, Any] = {}
    estimator: dict[str, Any] = {}
    options: dict[str, Any] = {}
    cases: dict[str, dict[str, Any]] = {}
    vary: dict[str, Any] = {}


@dataclass(frozen=True)
class Study:
    """`vary` holds each varied key's values, and `points` their combinations, the last key changing fastest.

    `tables` holds the path tables that any point names.
    """

    path: Path
    file: StudyFile
    directory: str | None
    trial: type[Trial]
    vary: dict[str, list[Any]]
    points: list[tuple[Any, ...]]
    tables: dict[str, Snapshots] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.path.stem

    @property
    def classes(self) -> tuple[str, ...]:
        """Its trial and its methods, as the file names them."""
        return self.file.trial, *self.file.methods

    def table(self, point: int) -> dict[str, Any]:
        """The settings at one point, as a user would write them."""
        table = {key: value for key in _POINT_KEYS if (value := getattr(self.file, key)) is not None}
        varied = dict(zip(self.vary, self.points[point], strict=True))
        for key, value in (self.file.cases.get(varied.pop(_CASE, ""), {}) | varied).items():
            assign(table, key, value)
        # Estimators know the range of a path table's elevations, as they know the scenario's.
        elevations_rad = [each.max_elevation_rad[key] for key, each in self._tables_of(table).items()]
        if any(elevations_rad) and "max_elevation_rad" not in table["estimator"]:
            scenario = convert(table["scenario"], Scenario, prefix="scenario")
            elevations_rad.append(scenario.max_elevation_rad * scenario.fades)
            assign(table, "estimator.max_elevation_rad", max(elevations_rad))
        return table

    def _tables_of(self, table: dict[str, Any]) -> dict[str, Snapshots]:
        names = {key: table["channel"].get(key) for key in TABLE_KEYS}
        return {key: self.tables[name] for key, name in names.items() if isinstance(name, str) and name in self.tables}

    def job(self, point: int, trial: int) -> Job:
        """All that a worker needs for one trial."""
        file, table = self.file, self.table(point)
        place = np.random.default_rng([file.seed, trial]).random()
        snapshots = {key: each.at(place) for key, each in self._tables_of(table).items()}
        return Job(point, trial, file.seed, file.trial, tuple(file.methods), table, self.directory, snapshots)

    def estimators(self) -> list[str]:
        """The methods that are no references."""
        return [method for method in self.file.methods if method not in self.trial.references]


def shipped_studies() -> list[str]:
    """Their names."""
    return sorted(path.stem for path in SHIPPED.glob("*.toml"))


def load_study(
    source: str | os.PathLike[str],
    settings: Mapping[str, Any] | None = None,
    add_methods: tuple[str, ...] = (),
    with_methods: bool = True,
) -> Study:
    """A shipped study or a TOML file, with dotted keys changed by `settings`. Raises InputError."""
    path, directory = Path(source).expanduser(), None
    if str(source) in shipped_studies():
        path = SHIPPED / f"{source}.toml"
    elif os.path.exists(path) or path.suffix or len(path.parts) > 1:
        directory = str(path.absolute().parent)
    else:
        raise InputError(f"{source}: no such study or file; {suggest(str(source), shipped_studies())}")
    table = read_toml(path)
    check_version(table.get("version", STUDY_VERSION), STUDY_VERSION, str(source))
    with prefixed(str(source)):
        file = convert(_changed(table if with_methods else table | {"methods": ["any"]}, settings or {}), StudyFile)
        added = [method for method in add_methods if method not in file.methods]
        file.methods = file.methods + added if with_methods else []
        trial = load_trial(file.trial, directory)
        vary = {key: _values(key, values) for key, values in file.vary.items()}
        if file.cases and _CASE not in vary:
            vary = {_CASE: list(file.cases)} | vary
        _check_size(math.prod(map(len, vary.values())), file.trials)
        study = Study(path, file, directory, trial, vary, list(itertools.product(*vary.values())))
        _check_names(study)
        for point in range(len(study.points)):
            _read_tables(study, make_point(trial, study.table(point)), settings or {})
            _check_point(study, point)
    return study


def _changed(table: dict[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """The file's table with flat keys under `vary`. A setting for a varied key holds it still."""
    vary = dict(_flat(table.pop("vary", {})))
    cases = _flat_cases(table.pop("cases", {}))
    for key, value in settings.items():
        if key == "vary":
            vary = dict(_flat(value))
        elif key == _CASE:
            vary[key] = [value]
        elif key == "cases":
            cases = _flat_cases(value)
        elif key.startswith("vary."):
            vary.update(_flat({key.removeprefix("vary."): value}))
        else:
            for overruled in (vary, *cases.values()):
                overruled.pop(key, None)
            assign(table, key, value)
    return table | {"vary": vary, "cases": cases}


def _flat_cases(given: Any) -> dict[str, dict[str, Any]]:
    checked = convert({"methods": ["any"], "cases": given}, StudyFile).cases
    return {name: dict(_flat(case)) for name, case in checked.items()}


def _flat(table: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    if not isinstance(table, Mapping) or prefix.count(".") > len(_POINT_KEYS):
        raise InputError("vary: expected a table of keys and their values, such as snr_db = [0, 10, 20]")
    for key, value in table.items():
        if isinstance(value, Mapping) and value and not value.keys() & set(_Span.__struct_fields__):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _values(key: str, given: Any) -> list[Any]:
    if isinstance(given, Mapping):
        span = convert(given, _Span, prefix=f"vary.{key}")
        # In decimal, steps of 0.1 land on 0.3.
        start, stop, step = (Decimal(repr(each)) for each in (span.start, span.stop, span.step))
        if not (start.is_finite() and stop.is_finite() and step.is_finite() and step):
            raise InputError(f"vary.{key}: expected finite numbers, and a step other than 0")
        count = math.floor((stop - start) / step) + 1
        _check_size(count, 1)
        numbers = [float(start + n * step) for n in range(count)]
        given = [int(each) for each in numbers] if all(each.is_integer() for each in numbers) else numbers
    if not isinstance(given, list):
        raise InputError(f"vary.{key}: expected a list of values or {{ start, stop, step }}, got {given!r}")
    if not given:
        raise InputError(f"vary.{key}: the range is empty")
    _check_size(len(given), 1)
    _refuse_repeats(f"vary.{key}", given)
    return given


def _refuse_repeats(key: str, values: list[Any]) -> None:
    for index, value in enumerate(values):
        if value in values[:index]:
            raise InputError(f"{key}: {value!r} stands twice")


def _check_size(points: int, trials: int) -> None:
    if points > limits.MAX_STUDY_POINTS:
        raise InputError(f"vary: there are more points than the limit of {limits.MAX_STUDY_POINTS}")
    if points * trials > limits.MAX_STUDY_TRIALS:
        raise InputError(f"trials: {trials} at each of {points} points is past the limit of {limits.MAX_STUDY_TRIALS}")


def _check_names(study: Study) -> None:
    _refuse_repeats("methods", study.file.methods)
    for stem in study.file.figures or ():
        if stem not in study.trial.figures:
            raise InputError(f"figures: there is no figure {stem!r}; {suggest(stem, study.trial.figures)}")
    changed = {key: f"cases.{name}.{key}" for name, case in study.file.cases.items() for key in case}
    changed |= {key: f"vary.{key}" for key in study.vary if key != _CASE}
    for name in study.vary.get(_CASE, ()):
        if not isinstance(name, str) or name not in study.file.cases:
            raise InputError(f"case: there is no case {name!r}; {suggest(str(name), study.file.cases)}")
    if "method" in study.file.estimator or "estimator.method" in changed:
        raise InputError("estimator.method: a study lists its methods at the top, under `methods`")
    keys = [each.name for each in (*describe(Point), *describe(study.trial.Options, "options"))]
    keys = [key for key in keys if key not in ("options", "snapshots")]
    for key, where in changed.items():
        if key not in keys and not key.startswith("estimator.options.") and key.rpartition(".")[0] not in keys:
            same_end = [each for each in keys if each.endswith(f".{key}")]
            raise InputError(f"{where}: unknown key; {suggest(key, same_end or keys)}")


def _read_tables(study: Study, point: Point, settings: Mapping[str, Any]) -> None:
    """They are sought as a flowgraph's files are."""
    for key, name in point.channel.names.items():
        if name not in study.tables:
            is_typed = any(each.removeprefix("vary.") == f"channel.{key}" for each in settings)
            context = Context(directory=Path(study.directory) if study.directory and not is_typed else None)
            with prefixed(f"channel.{key}"):
                study.tables[name] = Snapshots(context.find(name))


def _check_point(study: Study, index: int) -> None:
    point = make_point(study.trial, study.table(index))
    point.channel.check(point.scenario)
    if "crb" in study.file.methods and (point.channel.names or point.scenario.fades):
        beside = "a path table" if point.channel.names else "fading, whose rays are too many and too close"
        raise InputError(f"methods: crb needs drawn paths; leave it out beside {beside}")
    with prefixed("link"):
        link = point.link.draw(np.random.default_rng(0))
    if study.file.methods and not study.estimators():
        study.trial.check(point)
    for method in study.estimators():
        estimator = new_estimator(study.trial, point, method, study.directory)
        note_input(estimator.settings.calibration or "")
        study.trial.check(msgspec.structs.replace(point, estimator=method_settings(point, method)))
        try:
            estimator.check(link)
            estimator.settings.doubt_units(link)
        except InputError as error:
            where = ", ".join(f"{key} = {value}" for key, value in zip(study.vary, study.points[index], strict=True))
            raise InputError(f"{error} (at {where})" if where else str(error)) from None
