"""From what was typed to the estimator's settings, its captures and their records.

It loads numba, so a command imports it only when it runs, and not for --help.
"""

import difflib
import os
from collections.abc import Generator
from itertools import groupby
from typing import Any

from risflow.errors import InputError
from risflow.estimation.methods import estimator_for
from risflow.estimation.settings import EstimatorSettings
from risflow.estimator import EstimatorBlock
from risflow.formats.captures import Capture, open_capture
from risflow.formats.joining import joined, piece_of
from risflow.inputs.naming import naming
from risflow.inputs.parameters import assign, convert, parse_assignment, parse_value
from risflow.prediction import record_of, sweep_settings
from risflow.studies.campaign import NamedCapture, OwnSettings, Record, campaign, ready_estimator
from risflow.sync.state import SyncSettings


def without_receivers(assignments: list[str]) -> tuple[list[str], SyncSettings | None]:
    """The estimator's assignments, and the settings that the others make. A block's name and a dot may come first."""
    estimators, receivers = EstimatorBlock.Params.__struct_fields__, SyncSettings.__struct_fields__
    rest, others = list[str](), list[str]()
    for text in assignments:
        block, dot, _ = parse_assignment(text)[0].partition(".")
        if dot and block in ("synchroniser", "receiver"):
            others.append(text.partition(".")[2])
        else:
            # A misspelt name goes to the one that can suggest the right name.
            nearest = difflib.get_close_matches(block, estimators + receivers, 1)
            (others if nearest and nearest[0] not in estimators else rest).append(text)
    return rest, convert(_table(others), SyncSettings) if others else None


def estimator_parameters(
    assignments: list[str] | None, method: str | None = None, paths: str | None = None
) -> tuple[EstimatorBlock.Params, set[str]]:
    """From what was typed after --set, --method and --paths; and the names of those that were given."""
    table = _table(assignments or [])
    for key, value in (("method", method), ("paths", paths if paths is None else parse_value(paths))):
        if value is not None and table.setdefault(key, value) != value:
            raise InputError(f"{key}: --{key} says {value!r}, and --set says {table[key]!r}")
    return convert(table, EstimatorBlock.Params), set(table)


def _table(assignments: list[str]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in map(parse_assignment, assignments):
        assign(table, key.removeprefix("estimator."), value)
    return table


def open_all(recordings: list[list[str]], settings: EstimatorSettings, **form: Any) -> list[NamedCapture]:
    """Each recording's files as one capture."""
    # A name that is not UTF-8 cannot stand in JSON as it is.
    return [
        NamedCapture(os.fsencode(files[0]).decode(errors="replace"), open_capture(files, settings=settings, **form))
        for files in recordings
    ]


def records_of(
    captures: list[NamedCapture],
    settings: EstimatorSettings,
    given: set[str],
    join: bool,
    replicas: int,
    scheduler: str | None,
) -> Generator[Record, None, None]:
    """Every file is checked before the first is estimated. A laboratory's sweeps need no setting."""
    own = {each: sweep_settings(each.link, settings, given) for _, each in captures if each.sweeps is not None}
    if join:
        yield _joined(captures, settings, own)
        return
    _check_all(captures, settings, own)
    for are_strengths, files in groupby(captures, lambda each: _has_strengths(each.capture)):
        if are_strengths:  # such a file is one measurement, and is estimated in this process when its turn comes
            yield from (_joined([each], settings, own) for each in files)
        else:
            with campaign(list(files), settings, replicas, scheduler, own) as records:
                yield from records


def _check_all(captures: list[NamedCapture], settings: EstimatorSettings, own: OwnSettings) -> None:
    estimator = estimator_for(settings)
    for file, capture in captures:
        with naming(file):
            (estimator_for(own[capture]) if capture in own else estimator).check(capture.link)
        if _has_strengths(capture):
            joined([piece_of(file, capture)], settings)  # which refuses those that never change


def _has_strengths(capture: Capture) -> bool:
    return capture.sweeps is not None and capture.sweeps.power_dbm is not None


def _joined(captures: list[NamedCapture], settings: EstimatorSettings, own: OwnSettings) -> Record:
    ready_estimator(settings)
    file, first = captures[0]
    return Record(file, record_of([piece_of(*each) for each in captures], own.get(first, settings)))
