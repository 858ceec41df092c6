"""One trial at one point, measured for every method: the unit of work that any worker can take."""

import functools
import math
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from risflow.errors import InputError
from risflow.estimation.base import Estimator
from risflow.estimation.methods import METHODS, estimator_for
from risflow.estimation.settings import EstimatorSettings
from risflow.inputs import limits
from risflow.inputs.parameters import convert, load_class, search_in, suggest
from risflow.model.path_table import PathTable
from risflow.studies.trial import Point, Trial

TRIALS = {
    "accuracy": "risflow.studies.accuracy:Accuracy",
    "convergence": "risflow.studies.convergence:Convergence",
    "ber": "risflow.studies.ber:Ber",
    "rate": "risflow.studies.rate:Rate",
    "throughput": "risflow.studies.throughput:Throughput",
}

_FIXED_ANGLE_MARGIN_RAD = 0.05
_ERROR_LENGTH = 200


class Job(NamedTuple):
    """Nothing of the user's own, so that a worker can read it before it has found the user's modules."""

    point: int
    trial: int
    seed: int
    kind: str
    methods: tuple[str, ...]
    table: dict[str, Any]
    directory: str | None
    snapshots: dict[str, PathTable]


class Outcome(msgspec.Struct):
    """What each method gave in one trial: its measures, and `gross`, `compute_s` and `error` where they apply."""

    point: int
    trial: int
    methods: dict[str, dict[str, Any]]


def load_trial(kind: str, directory: str | None) -> type[Trial]:
    """The class that a study's `trial` names."""
    if kind not in TRIALS and ":" not in kind:
        raise InputError(f"trial: unknown kind {kind!r}; {suggest(kind, TRIALS)}")
    found = load_class(TRIALS.get(kind, kind), directory)
    if not issubclass(found, Trial):
        raise InputError(f"trial: {kind} is not a kind of trial; valid: {', '.join(TRIALS)}")
    return found


def user_modules(specs: Iterable[str]) -> dict[str, Path]:
    """The source files of those `module:Class` that risflow does not ship."""
    names = {spec.partition(":")[0].removesuffix(".py") for spec in specs if ":" in spec}
    files = {name: getattr(sys.modules.get(name), "__file__", None) for name in sorted(names)}
    return {name: Path(file) for name, file in files.items() if file and not name.startswith("risflow.")}


def make_point(trial: type[Trial], table: Mapping[str, Any]) -> Point:
    """As in the paper, estimators know the scenario's number of paths and its angle ranges, unless told otherwise."""
    point = convert({key: value for key, value in table.items() if key != "options"}, Point)
    known: dict[str, Any] = {"paths": point.scenario.paths or "auto"}
    scenario = point.scenario
    for name in set(scenario.__struct_fields__) & set(EstimatorSettings.__struct_fields__):
        if name.endswith("_range_rad"):
            low, high = getattr(scenario, name)
            margin = _FIXED_ANGLE_MARGIN_RAD if low == high else 0.0
            known[name] = low - margin, high + margin
    for name, (low, high) in scenario.echo_ranges.items() if scenario.bs_echoes or scenario.bs_fading else ():
        known[name] = min(low, known[name][0]), max(high, known[name][1])
    known["max_elevation_rad"] = scenario.max_elevation_rad
    known["ris_aoa_elevation_rad"] = scenario.ris_aoa_elevation_rad or None
    known["max_bs_paths"] = min(1 + scenario.bs_echoes, limits.MAX_BS_PATHS)
    known |= _searched_in_fading(point) | point.channel.searched()
    known = {name: value for name, value in known.items() if name not in table.get("estimator", {})}
    estimator = EstimatorSettings(**msgspec.structs.asdict(point.estimator) | known)
    options = convert(table.get("options", {}), trial.Options, prefix="options")
    return msgspec.structs.replace(point, estimator=estimator, options=options)


def _searched_in_fading(point: Point) -> dict[str, Any]:
    """No number of paths, and ranges that hold the rays."""
    scenario, link, circle = point.scenario, point.link, (-math.pi, math.pi)
    settings: dict[str, Any] = {"paths": "auto"} if scenario.fading else {}
    for fading, at_ris, at_end, positions in (
        (scenario.fading, "ris_aod_range_rad", "ms_aoa_range_rad", link.ms_positions_wavelengths),
        (scenario.bs_fading, "ris_aoa_range_rad", "bs_aod_range_rad", link.bs_positions_wavelengths),
    ):
        if fading and fading.leaves_ranges:
            settings |= {at_ris: circle, at_end: (0.0, math.pi) if positions is None else circle}
    return settings


def method_settings(point: Point, method: str) -> EstimatorSettings:
    """The point's estimator settings, for one method."""
    return msgspec.structs.replace(point.estimator, method=method, options=dict(point.estimator.options))


def new_estimator(trial: type[Trial], point: Point, method: str, directory: str | None) -> Estimator:
    """An estimator that has seen nothing. Raises InputError."""
    if method not in METHODS and ":" not in method:
        hint = suggest(method, [*METHODS, *trial.references])
        raise InputError(f"methods: unknown method {method!r}; {hint} (your own is written module:Class)")
    if directory is not None:
        search_in(directory)
    try:
        return estimator_for(method_settings(point, method))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"methods: {method} cannot be made: {type(error).__name__}: {error}") from error


@functools.cache
def warm_up(method: str) -> None:
    """Compile or load a built-in method's kernels, once in a process, so that no trial's time holds that."""
    if method in METHODS:
        estimator_for(EstimatorSettings(method=method)).warm_up()


def draw_trial(job: Job) -> Trial:
    """Everything random in a job, which depends on its seed and its trial's number alone."""
    kind = load_trial(job.kind, job.directory)
    point = msgspec.structs.replace(make_point(kind, job.table), snapshots=job.snapshots)
    return kind(point, np.random.SeedSequence(job.seed, spawn_key=(job.trial,)))


def run_job(job: Job) -> Outcome:
    """A method that raises, or gives what is no number, has failed that trial; it does not end the study."""
    trial, results = draw_trial(job), {}
    kind, point = type(trial), trial.point
    for method in job.methods:
        warm_up(method)
        estimator = None if method in kind.references else new_estimator(kind, point, method, job.directory)
        try:
            results[method] = {name: _plain(name, value) for name, value in trial.measure(method, estimator).items()}
        except (Exception, SystemExit) as error:
            text = " ".join(f"{type(error).__name__}: {error}".split())[:_ERROR_LENGTH]
            failed = {name: measure.failed for name, measure in kind.measures.items()}
            results[method] = failed | {"gross": True, "error": text.encode(errors="replace").decode()}
    return Outcome(job.point, job.trial, results)


def _plain(name: str, value: Any) -> Any:
    if not np.isfinite(value).all():
        raise ArithmeticError(f"{name} is not finite")
    return np.asarray(value).tolist()
