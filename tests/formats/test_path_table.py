import contextlib
import csv
from dataclasses import fields

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from risflow import InputError, InputWarning, read_path_table
from risflow.formats.path_table import parse_path_table

HEADER = "time_s,path,gain_re,gain_im,delay_s,doppler_hz,aod_az_rad,aod_zenith_rad,aoa_az_rad,aoa_zenith_rad,bounces"
ROWS = [
    "0,0,-1.5e-05,2.5e-06,1.1e-07,-1587.25,-0.25,1.625,2.75,1.5,0",
    "0,3,7e-06,-2e-06,1.2e-07,1200,-0.5,1.75,2.5,1.25,1",
    "0.01,0,-2e-06,4e-05,1.3e-07,-1588.5,-0.125,1.5,2.25,1.375,0",
]
CLEAN = "\n".join([HEADER, *ROWS]) + "\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def cells(change, delimiter=","):
    return "\n".join(delimiter.join(change(line.split(","))) for line in CLEAN.splitlines())


def columns(table):
    return {field.name: getattr(table, field.name).tolist() for field in fields(table)}


def test_the_values_are_the_files():
    assert columns(parse_path_table(CLEAN.encode())) == {
        "time_s": [0, 0, 0.01],
        "path": [0, 3, 0],
        "gain": [-1.5e-05 + 2.5e-06j, 7e-06 - 2e-06j, -2e-06 + 4e-05j],
        "delay_s": [1.1e-07, 1.2e-07, 1.3e-07],
        "doppler_hz": [-1587.25, 1200, -1588.5],
        "aod_az_rad": [-0.25, -0.5, -0.125],
        "aoa_az_rad": [2.75, 2.5, 2.25],
        "aod_zenith_rad": [1.625, 1.75, 1.5],
        "aoa_zenith_rad": [1.5, 1.25, 1.375],
    }


VARIANTS = {
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons and decimal commas": EUROPEAN,
    "semicolons and decimal points": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": cells(lambda row: [f'"{cell.replace(".", ",")}"' for cell in row]),
    "spaces after commas": CLEAN.replace(",", ", "),
    "numpy.savetxt": "# " + cells(lambda row: [cell.rjust(12) for cell in row], " "),
    "reordered": cells(lambda row: row[::-1]),
    "index column": cells(lambda row: ["" if row[0] == "time_s" else "7", *row]),
    "trailing delimiters": cells(lambda row: [*row, "", ""]),
    "header case": CLEAN.upper(),
    "units in brackets": CLEAN.replace("delay_s", "Delay (s)"),
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,,,,,,\n \n"),
    "title": 'Straße 5, "delay" and gain over time,,\n\n' + CLEAN,
    "separator hint": "sep=;\n" + EUROPEAN,
    "unsorted": "\n".join([HEADER, *ROWS[::-1]]),
    "comment": CLEAN + "# the end\n",
    "joined": "\n".join([HEADER, ROWS[0], HEADER, *ROWS[1:]]),
    "remarks": "\n".join([HEADER + ",note", ROWS[0] + ',"wall, then\nground"', *ROWS[1:]]),
    "thousands": CLEAN.replace("-1587.25", '"-1,587.25"').replace("1200", '"1,200"'),
    "European thousands": EUROPEAN.replace("-1587,25", "-1.587,25")
    .replace("1200", "1.200")
    .replace("1588", "1\xa0588"),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_an_ordinary_file_reads_as_a_clean_one(variant, encoding):
    found = parse_path_table(VARIANTS[variant].encode(encoding))
    assert columns(found) == columns(parse_path_table(CLEAN.encode()))


def test_zeniths_default_to_the_horizon():
    table = parse_path_table(cells(lambda row: [*row[:7], row[8]]).encode())
    assert table.aod_zenith_rad.tolist() == table.aoa_zenith_rad.tolist() == [np.pi / 2] * 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header found"),
        ("\n".join(ROWS), "no header found"),
        (HEADER, "no rows"),
        (CLEAN.replace("delay_s", "delay_ns"), "line 1: delay_s: expected a column .* is it 'delay_ns'"),
        (CLEAN.replace("aod_zenith_rad", "aod_zenith_deg"), "line 1: aod_zenith_rad: .* is it 'aod_zenith_deg'"),
        (CLEAN.replace("zenith", "el"), "line 1: aod_el_rad, aoa_el_rad: .* not read; expected aod_zenith_rad"),
        (CLEAN.replace("aoa_zenith_rad", "Theta r"), "line 1: theta_r: .* not read"),
        (CLEAN.replace("aod_zenith_rad", "ZoD").replace("aoa_zenith_rad", "Elevation (m)"), "line 1: zod: .* not read"),
        (CLEAN + "0,7,nan,nan,1e-7,0,1,1,1,1,0", "line 5: gain_re: expected a number"),
        (CLEAN.replace("bounces", "Path"), "line 1: path: the column stands twice"),
        (CLEAN[:-5], "line 4: expected 11 values, as the header has, got 10"),
        (CLEAN.replace(".", ","), "line 2: expected 11 values.*semicolons"),
        (CLEAN.replace("1200", "fast"), "line 3: doppler_hz: expected a number, got 'fast'"),
        (CLEAN.replace("1200", ""), "line 3: doppler_hz: expected a number, but it is empty"),
        (CLEAN.replace("0.01,", "#N/A,"), "line 4: time_s: expected a number, got '#N/A'"),
        (CLEAN.replace("1200", "nan"), "line 3: doppler_hz: expected a number"),
        (CLEAN.replace("1200", "1e999"), "line 3: doppler_hz: expected a finite number"),
        (EUROPEAN.replace("2,75", "2.75"), "line 2: aod_zenith_rad: '1,625' may hold a decimal mark or"),
        (CLEAN.replace("2.75", "157"), "aoa_az_rad: expected radians"),
        (CLEAN + ROWS[0], "path: 0 stands twice"),
        ("PK\3\4", "save the sheet as CSV"),
        (CLEAN + "9" * 70000, "line 5 is longer than the limit"),
    ],
    ids=lambda value: value[-30:],
)
def test_refusals_name_the_file_the_line_and_the_column(tmp_path, text, message):
    (path := tmp_path / "my drive.v2.csv").write_text(text)
    with pytest.raises(InputError, match=f"my drive.v2.csv: .*{message}"):
        read_path_table(path)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(
        st.tuples(st.floats(-20, 1e6), st.floats(-0.1, 0.1), st.floats(0, 3e-5), st.floats(-1e6, 1e6)),
        min_size=1,
        max_size=4,
    ),
    st.permutations(range(8)),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", ".")]),
)
def test_any_table_comes_back_exactly(rows, order, marks):
    table = [["time_s", "path", "gain_re", "gain_im", "delay_s", "doppler_hz", "aod_az_rad", "aoa_az_rad"]]
    table += [[repr(value).replace(".", marks[1]) for value in (0.5, i, *row, 1.0, 2.0)] for i, row in enumerate(rows)]
    found = parse_path_table("\n".join(marks[0].join(row[i] for i in order) for row in table).encode())
    assert list(zip(found.gain.real, found.gain.imag, found.delay_s, found.doppler_hz, strict=True)) == rows


@settings(derandomize=True, max_examples=300, deadline=None)
@given(
    st.sampled_from([CLEAN, EUROPEAN]), st.integers(0, 300), st.integers(0, 9), st.text(',;."\n\t #-e19\0é', max_size=6)
)
def test_an_edited_table_is_finite_or_refused(text, start, length, patch):
    with contextlib.suppress(InputError):
        table = parse_path_table((text[:start] + patch + text[start + length :]).encode())
        assert all(np.isfinite(values).all() for values in columns(table).values())


def test_a_ray_traced_drive_reads_as_the_csv_module_reads_it(shared):
    with (shared / "drives/munich.csv").open() as file:
        rows = sorted(csv.DictReader(file), key=lambda row: (float(row["time_s"]), int(row["path"])))
    for name, values in columns(read_path_table(shared / "drives/munich.csv")).items():
        assert values == [
            complex(float(r["gain_re"]), float(r["gain_im"])) if name == "gain" else float(r[name]) for r in rows
        ]


@pytest.mark.parametrize("absent", ["nan", "NaN", "NA", ""])
def test_rows_of_nan_are_padding(absent):
    rows = ["0,7" + ",?" * 9, "0,?,?,?,?,0,0,0,0,0,0", "?" + ",?" * 9 + ",0"]
    with pytest.warns(InputWarning, match="dropped 3 rows of padding") as caught:
        table = parse_path_table((CLEAN + "\n".join(rows).replace("?", absent)).encode())
    assert len(caught) == 1
    assert columns(table) == columns(parse_path_table(CLEAN.encode()))


def test_a_name_may_start_in_the_home_directory(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "drive.csv").write_text(CLEAN)
    assert columns(read_path_table("~/drive.csv")) == columns(parse_path_table(CLEAN.encode()))
