"""From the journal to the two tables: trials.csv, with every trial, and results.csv, with their statistics."""

import codecs
import csv
import json
import math
from array import array
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from risflow.formats.output import replacing
from risflow.studies.journal import Journal
from risflow.studies.statistics import Interval, mean_interval, median_interval, share_interval
from risflow.studies.study import Study

_STATISTICS = ("mean", "median", "gross_share")

Errors = dict[str, tuple[int, str]]
"""For each method that raised: in how many trials, and its first error."""


class Row(NamedTuple):
    """One measure of one method at one place, which is a value for each of `axes`."""

    place: tuple[Any, ...]
    method: str
    measure: str
    trials: int
    errors: int
    mean: Interval
    median: Interval
    gross_share: Interval | None


def axes(study: Study) -> list[str]:
    """The columns that say where a row is. The first is the x axis of the figures."""
    return [study.trial.step] * bool(study.trial.step) + list(study.vary)


def write_tables(study: Study, journal: Journal, directory: Path) -> tuple[list[Row], Errors]:
    """Returns the rows of results.csv, and the errors. One point is held at a time."""
    measures, rows, errors = list(study.trial.measures), list[Row](), Errors()
    with _table(directory / "trials.csv") as write:
        write([*axes(study), "method", "trial", *measures, "gross", "compute_s", "error"])
        for point in range(len(study.points)):
            rows += _point_rows(study, journal, point, write, errors)
    with _table(directory / "results.csv") as write:
        columns = [name + end for name in _STATISTICS for end in ("", "_low", "_high")]
        write([*axes(study), "method", "measure", "trials", "errors", *columns, "mean_db", "median_db"])
        for row in rows:
            numbers = [*row.mean, *row.median, *(row.gross_share or [None] * 3)]
            decibels = [10 * math.log10(each.value) if each.value > 0 else None for each in (row.mean, row.median)]
            shown = [None if each is None else f"{each:.6g}" for each in (*numbers, *decibels)]
            write([*row.place, row.method, row.measure, row.trials, row.errors], shown)
    return rows, errors


def _point_rows(study: Study, journal: Journal, point: int, write: Any, errors: Errors) -> Iterator[Row]:
    measures, place, steps = study.trial.measures, study.points[point], 1
    if study.trial.step:
        results = (result for outcome in journal.outcomes(point) for result in outcome.methods.values())
        steps = max(np.size(result.get(name, 0)) for result in results for name in measures)
    places = [(step, *place) for step in range(steps)] if study.trial.step else [place]
    columns: dict[tuple[int, str, str], array[float]] = defaultdict(lambda: array("d"))
    for outcome in journal.outcomes(point):
        for method in study.file.methods:
            if error := outcome.methods[method].get("error"):
                count, first = errors.get(method, (0, error))
                errors[method] = count + 1, first
            for step in range(steps):
                result = {name: _at(value, step) for name, value in outcome.methods[method].items()}
                extras = result.get("gross"), result.get("compute_s"), error
                write([*places[step], method, outcome.trial, *map(result.get, measures), *extras])
                for name in measures.keys() & result.keys():
                    columns[step, method, name].append(result[name])
                    columns[step, method, f"{name}.median"].append(result.get(f"{name}.median", result[name]))
                columns[step, method, "error"].append(bool(error))
                if "gross" in result:
                    columns[step, method, "gross"].append(result["gross"])
    trials = study.file.trials
    for step, here in enumerate(places):
        for method in study.file.methods:
            gross, raised = columns[step, method, "gross"], int(sum(columns[step, method, "error"]))
            # What a method has only where it raised does not apply to it.
            share = share_interval(int(sum(gross)), trials) if len(gross) > raised or raised == trials else None
            for name in [name for name in measures if len(columns[step, method, name]) == trials]:
                mean = mean_interval(np.array(columns[step, method, name]))
                median = median_interval(np.array(columns[step, method, f"{name}.median"]))
                yield Row(here, method, name, trials, raised, mean, median, share)


def _at(value: Any, step: int) -> Any:
    return value[min(step, len(value) - 1)] if isinstance(value, list) else value


@contextmanager
def _table(path: Path) -> Iterator[Any]:
    """A function that writes a row: cells of any kind, then numbers already spelled. The file appears when whole."""
    with replacing(path) as file:
        writer = csv.writer(codecs.getwriter("utf-8")(file), lineterminator="\n")
        yield lambda cells, spelled=(): writer.writerow([*map(_cell, cells), *spelled])


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return f"'{value}" if value.startswith(("=", "+", "-", "@", "\t", "\r")) else value  # not a formula
    return json.dumps(value) if isinstance(value, bool | list | dict) else value
