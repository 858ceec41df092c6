"""Readings as CSV: a row for each pattern, for each frequency, or for each pair of both."""

import re

import numpy as np

from risflow.errors import InputError
from risflow.formats.complex_columns import complex_values, role_of
from risflow.formats.csv_cells import column_name
from risflow.formats.number_table import Column, counts, parse_number_table
from risflow.inputs.units import HERTZ, unit_in

_LEAST_HZ = 1e6  # no reading is as large, so an untitled number past it is a frequency
_FREQUENCY = re.compile(r"(freq(uency|uencies)?|f|stimulus|carrier)(_?[kmgt]?hz)?|[kmgt]?hz|freq\w*hz")
_IN_TITLE = re.compile(r"(?<![\w.,])(?:[a-z]+_?)?(\d+(?:[.,]\d+)?(?:e\+?\d+)?)[ _]?([kmgt]?hz)?(?![\d.,])")
_BESIDE = re.compile(r"(.*_)?(time|timestamp|date|elapsed|temp|temperature|tx|noise)(_.*)?")


def parse_reading_table(text: str, parameter: str | None, form: str | None) -> tuple[np.ndarray, np.ndarray | None]:
    """Complex samples or real strengths, (patterns, K), and the frequencies in Hz if the table has them."""
    columns, lines = parse_number_table(text)
    columns, lines = _with_frequencies_as_titles(columns, lines)
    counter, frequency = _keys(columns)
    others = [each for each in columns if each is not counter and each is not frequency and not each.is_counter]
    values, firsts = complex_values(_chosen(others, parameter), form)
    if not np.iscomplexobj(values):
        _check_strengths(values, firsts[0], form)
    for key in filter(None, (counter, frequency)):
        if not (is_given := np.isfinite(key.values)).all() or np.iscomplexobj(key.values):
            raise InputError(f"line {lines[int(np.argmin(is_given))]}: {key.title or 'a key'}: expected a real number")
    if frequency is None:
        titled_hz = _frequencies_in(firsts)
        if titled_hz is None and len({re.sub(r"[\d_]+", "", each.name) for each in firsts}) > 1:
            raise _several(firsts)
        return _by_number(values, counter, lines), titled_hz
    frequencies_hz = frequency.values * (unit_in(frequency.title, HERTZ) or 1.0)
    if frequencies_hz.max() < _LEAST_HZ:
        raise InputError(
            f"{frequency.title}: {frequencies_hz.max():g} Hz is no radio frequency; name the unit, as in freq_ghz"
        )
    if values.shape[1] == 1:
        return _by_pattern(values[:, 0], frequencies_hz, counter, lines)
    if len(np.unique(frequencies_hz)) <= len(frequencies_hz) / 2:
        raise _several(firsts)
    numbers = [re.findall(r"\d+", each.name)[-1:] for each in firsts]
    if all(numbers) and counts(np.sort(places := [int(each[0]) for each in numbers])):
        values = values[:, np.argsort(places)]
    return values.T, frequencies_hz


def _several(columns: list[Column]) -> InputError:
    titles = ", ".join(each.title or "one without a title" for each in columns[:4])
    return InputError(f"several columns could be the readings ({titles}); choose with --parameter or --values")


def _with_frequencies_as_titles(columns: list[Column], lines: list[int]) -> tuple[list[Column], list[int]]:
    """A header of plain numbers has been read as a row."""
    top = np.array([each.values[0] for each in columns])
    if len(lines) < 2 or not (top[-1].real >= _LEAST_HZ > abs(columns[-1].values[1])):
        return columns, lines
    titles = [f"{value.real:.17g} Hz" if value.real >= _LEAST_HZ else "" for value in top]
    return [Column(title, each.values[1:]) for title, each in zip(titles, columns, strict=True)], lines[1:]


def _keys(columns: list[Column]) -> tuple[Column | None, Column | None]:
    """The columns that give each row's pattern and its frequency."""
    frequency = next((each for each in columns if _FREQUENCY.fullmatch(each.name)), None)
    if frequency is None:
        frequency = next((each for each in columns[:2] if not each.title and each.values.real.min() >= _LEAST_HZ), None)
    counters = [each for each in columns if each.is_counter]
    if not counters and len(columns) > 1 and role_of(columns[0]) is None and columns[0] is not frequency:
        is_counter = columns[1] is frequency or (columns[0].counts and len(columns[0].values) > 2)
        counters = columns[:1] * is_counter
    # Beside the patterns' numbers there may be those of the rows.
    return min(
        counters, key=lambda each: (len(np.unique(each.values)), "pattern" not in each.name), default=None
    ), frequency


def _chosen(columns: list[Column], parameter: str | None) -> list[Column]:
    named = {found for each in columns for found in re.findall(r"s\d\d(?!\d)", each.name)}
    if parameter is None and "s21" in named and named <= {"s11", "s12", "s21", "s22"}:
        parameter = "S21"
    if parameter is None:
        chosen = [each for each in columns if not _BESIDE.fullmatch(each.name)]
    else:
        chosen = [each for each in columns if column_name(parameter) in each.name]
    if not chosen:
        titles = ", ".join(each.title for each in columns[:8] if each.title) or "untitled"
        raise InputError(
            f"expected a column of {parameter or 'readings'} that holds numbers; those that do are: {titles}"
        )
    return chosen


def _check_strengths(values: np.ndarray, first: Column, form: str | None) -> None:
    """Plain numbers pass for dBm only where they could hardly be anything else."""
    heard = values[np.isfinite(values)]
    if form is None and role_of(first) != "db" and len(heard) and not (heard.max() < 0 and np.median(heard) < -3):
        raise InputError(
            f"{first.title or 'the columns'}: these may not be strengths in dBm; say what they are in a header, as "
            "with power_dbm or re and im, or with --values dbm, re-im, db-deg or mag-deg"
        )


def _frequencies_in(columns: list[Column]) -> np.ndarray | None:
    """Those that the titles name, if all do."""
    frequencies_hz = []
    for column in columns:
        title = re.sub(r"\b\d{1,3}([., '])\d{3}(\1\d{3})+", lambda each: each[0].replace(each[1], ""), column.title)
        found = [(float(number.replace(",", ".")), unit) for number, unit in _IN_TITLE.findall(title.lower())]
        frequencies_hz.append(max((number * HERTZ.get(unit, 1.0) for number, unit in found), default=0.0))
    return np.array(frequencies_hz) if min(frequencies_hz) >= _LEAST_HZ else None


def _by_number(values: np.ndarray, counter: Column | None, lines: list[int]) -> np.ndarray:
    if counter is None:
        return values
    order = np.argsort(counter.values, kind="stable")
    _check_consecutive(counter.values[order], counter, [lines[row] for row in order])
    return values[order]


def _check_consecutive(numbers: np.ndarray, counter: Column, lines: list[int]) -> None:
    if len(wrong := np.flatnonzero(np.diff(numbers) != 1)):
        before, after = numbers[wrong[0] : wrong[0] + 2]
        raise InputError(
            f"line {lines[wrong[0] + 1]}: {counter.title or 'column 1'}: {after:g} follows {before:g}; expected each "
            "pattern once, with NaN for a reading that is missing"
        )


def _by_pattern(
    values: np.ndarray, frequencies_hz: np.ndarray, counter: Column | None, lines: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """One value a row: of one sweep, or of many in any order."""
    distinct, places, repeats = np.unique(frequencies_hz, return_inverse=True, return_counts=True)
    if len(distinct) == 1:
        return _by_number(values[:, None], counter, lines), distinct
    rows: np.ndarray
    if counter is not None and len(np.unique(counter.values)) < len(values):
        numbers, firsts, sizes = np.unique(counter.values, return_index=True, return_counts=True)
        _check_consecutive(numbers, counter, [lines[row] for row in firsts])
        if (sizes != sizes.max()).any():
            short = int(np.argmin(sizes))
            raise InputError(
                f"{counter.title or 'column 1'}: pattern {numbers[short]:g} has {sizes[short]} rows, and others have "
                f"{sizes.max()}; write NaN for a reading that is missing"
            )
        rows = np.lexsort([places, counter.values]).reshape(len(numbers), -1)
        if (places[rows] == places[rows[0]]).all():  # back in the order of the first sweep
            rows = rows[:, np.argsort(rows[0])]
    else:
        rows = np.arange(len(values))
        if len(values) % (patterns := int(np.median(repeats) if repeats.min() > 1 else 1)):
            raise InputError(f"{len(values)} rows are not {patterns} whole sweeps; write NaN for a missing reading")
        rows = rows.reshape(-1, patterns).T if places[0] == places[1] else rows.reshape(patterns, -1)
    if len(wrong := np.argwhere(places[rows] != places[rows[0]])):
        raise InputError(f"line {lines[rows[tuple(wrong[0])]]}: expected the same frequencies for every pattern")
    return values[rows], frequencies_hz[rows[0]]
