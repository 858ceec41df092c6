"""The CSV files of readings, patterns and states, in the layouts that people and instruments write."""

import re

import numpy as np
import pytest

from risflow import InputError
from risflow.formats.pattern_table import read_pattern_table, write_pattern_table
from risflow.formats.reading_table import parse_reading_table
from risflow.formats.state_table import read_states, states_of_bits

HZ = [3.4e9, 3.5e9]
DBM = [[-50.5, -51], [-52, -53], [-54, -55]]
SAMPLES = [[1, 0.1j], [-1, 10], [-0.1j, 1j]]
BITS = np.array([[0, 1, 1, 0, 1], [1, 1, 0, 0, 0], [0, 0, 0, 1, 1]])


def lines(text):
    return text.replace(" / ", "\n") + "\n"


@pytest.mark.parametrize(
    ("text", "values", "frequencies_hz"),
    [
        ("-50.5 / -52 / -54", [[-50.5], [-52], [-54]], None),
        ("RSSI / -50,5 / -52 / -54,25", [[-50.5], [-52], [-54.25]], None),
        ("1,-50 / 2,NaN / 3,-54", [[-50], [np.nan], [-54]], None),
        ("Time,Pattern,Tx power (dBm),RSSI / 10:01,1,10,-52 dBm / 10:00,0,10,-50 dBm", [[-50], [-52]], None),
        ('Messung,3.4E+09,"3,500,000,000" / 1,-50.5,-51 / 2,-52,-53 / 3,-54,-55', DBM, HZ),
        ("step,freq,level / ,GHz,dBm / 1,3.4,-50.5 / 1,3.5,-51 / 2,3.4,-52 / 2,3.5,-53", DBM[:2], HZ),
        ("f,rssi / 3.4 GHz,-50.5 dBm / 3.5 GHz,-51 dBm", DBM[:1], HZ),
        ("3.4 GHz,3.5 GHz / -50.5,-51 / -52,-53", DBM[:2], HZ),
        ("pattern,rssi / -,- / 0,-50 / 1,- / 2,-52", [[-50], [np.nan], [-52]], None),
        ("-50.5 -51 / -52 -53 / -54 -55", DBM, None),
        ("3.4e9,3.5e9 / -50.5,-51 / -52,-53 / -54,-55", DBM, HZ),
        (",3400000000,3500000000 / 0,-50.5,-51 / 1,-52,-53 / 2,-54,-55", DBM, HZ),
        ("Run 4 /  / pattern;3,4 GHz;3,5 GHz / 1;-50,5;-51 / 2;-52;-53 / 3;-54;-55", DBM, HZ),
        ("Freq (MHz),p1,p3,p2 / 3400,-50.5,-54,-52 / 3500,-51,-55,-53", DBM, HZ),
        ("3.4e9,-50.5 / 3.5e9,-51 / 3.4e9,-52 / 3.5e9,-53 / 3.4e9,-54 / 3.5e9,-55", DBM, HZ),
        ("f_ghz,dbm / 3.4,-50.5 / 3.4,-52 / 3.4,-54 / 3.5,-51 / 3.5,-53 / 3.5,-55", DBM, HZ),
        ("pattern,freq,im,re / 1,3.4e9,0,-1 / 0,3.4e9,0,1 / 0,3.5e9,.1,0 / 1,3.5e9,0,10", SAMPLES[:2], HZ),
        ("(1+0j),0.1j / -1+0i,10 + 0i / -0-0.1i,1i", SAMPLES, None),
        ("re_3.4GHz,im_3.4GHz,re_3.5GHz,im_3.5GHz / 1,0,0,0.1 / -1,0,10,0 / 0,-0.1,0,1", SAMPLES, HZ),
        ("freq[Hz];re:Trc1_S21;im:Trc1_S21; / 3.4E9;1;0; / 3.5E9;0;1E-1;", SAMPLES[:1], HZ),
        ("# freq_hz,mag,phase_rad / 3.4e9,1,0 / 3.5e9,0.1,1.5707963267949", SAMPLES[:1], HZ),
        (
            "!CSV A.01.01 / !Date: Monday, May 4 /  / BEGIN CH1_DATA / Freq(Hz),S11(DB),S11(DEG),S21(DB),S21(DEG) / "
            "3400000000,-3,5,0,0 / 3500000000,-3,6,-20,90 / END",
            SAMPLES[:1],
            HZ,
        ),
        ("Points,2 / Span,1e8 / Frequency,Level / MHz,dBm / 3400,-50.5 / 3500,-51", DBM[:1], HZ),
    ],
)
def test_layouts_of_readings(text, values, frequencies_hz):
    found, found_hz = parse_reading_table(lines(text), None, None)
    np.testing.assert_allclose(found, values, atol=1e-12, strict=False)
    assert (found.shape, np.iscomplexobj(found)) == (np.shape(values), np.iscomplexobj(values))
    assert found_hz is None if frequencies_hz is None else found_hz == pytest.approx(frequencies_hz)


def test_options_say_what_titles_do_not():
    np.testing.assert_array_equal(parse_reading_table("1,0,0,0.1\n-1,0,10,0\n", None, "re-im")[0], SAMPLES[:2])
    assert parse_reading_table("left_dbm,right_dbm\n-1,-2\n-3,-4\n", "right", None)[0].tolist() == [[-2], [-4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.1,-0.2 / 0.3,0.1", "--values"),
        ("left_dbm,right_dbm / -1,-2 / -3,-4", "choose with --parameter"),
        ("power_mw / 0.1 / 0.2", "expected strengths in dBm"),
        ("dbm / -50 / timeout / -52", "line 3: dbm: expected a number, got 'timeout'"),
        ("pattern,dbm / 0,-50 / 1,-51 / 3,-52", "line 4: pattern: 3 follows 1"),
        ("pattern,freq,dbm / 0,3.4e9,-50 / 0,3.5e9,-51 / 1,3.4e9,-52", "pattern 1 has 1 rows"),
        ("freq,dbm / 3.4,-50 / 3.5,-51", "name the unit"),
        ("db,phase / -50,1.2 / -51,-3", "degrees or radians"),
        ("-50,-51,-52 / -53,-54,-55 / -56,-57,-58 / -59", "line 4: expected 3 values"),
        ("3.4 GHz,3.5 GHz", "found only their titles"),
        ("nothing here", "found none"),
    ],
)
def test_readings_that_are_broken_or_ambiguous(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        parse_reading_table(lines(text), None, None)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("0,1,1,0,1 / 1,1,0,0,0 / 0,0,0,1,1", {}),
        ("01101 / 11000 / 00011", {}),
        ("1 -1 -1 +1 -1 / -1 -1 1 1 1 / 1 1 1 -1 -1", {}),
        (",0,1,2,3,4 / 0,0,1,1,0,1 / 1,1,1,0,0,0 / 2,0,0,0,1,1", {}),
        ("1,0,1,1,0,1 / 2,1,1,0,0,0 / 3,0,0,0,1,1", {}),
        ("c2;c1;c3;c4;c5;Pattern;Note / 1;1;0;0;0;2; / 1;0;1;0;1;1;first / 0;0;0;1;1;3;", {}),
        ("0,2,2,0,2 / 2,2,0,0,0 / 0,0,0,2,2", {"states": states_of_bits(2)}),
        ("360,180,180,360,180 / 180,-180,0,0,0 / 0,0,0,180.0,180", {"degrees": True}),
        ("1+0j,-1,-1,1,-1 / -1,-1,1,1,1 / 1,1,1,-1,-1", {}),
    ],
)
def test_layouts_of_patterns(tmp_path, text, options):
    (path := tmp_path / "p.csv").write_text(lines(text))
    np.testing.assert_allclose(read_pattern_table(path, 5, **options), 1 - 2 * BITS.T, atol=1e-12)


@pytest.mark.parametrize("first", ["", "NaN", "#DIV/0!", "about 1"])
@pytest.mark.parametrize("header", ["pattern,a,b", "a,b,c"])
def test_a_spoilt_first_row_is_no_header(tmp_path, header, first):
    (path := tmp_path / "p.csv").write_text(lines(f"{header} / {first},1,0 / 1,1,1 / 0,0,1"))
    with pytest.raises(InputError, match=r"p\.csv: line 2: "):
        read_pattern_table(path, 3 - header.count("pattern"))


@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("rows", [BITS * 2, BITS[0]])
def test_what_is_written_reads_back(tmp_path, rows, header):
    states = np.array([1, 0.3 - 1e-7j, np.exp(2j)])
    (tmp_path / "s.csv").write_text("state,re,im\n" + "".join(f"{n},{s.real},{s.imag}\n" for n, s in enumerate(states)))
    write_pattern_table(tmp_path / "p.csv", rows, header=header)
    read = read_pattern_table(tmp_path / "p.csv", 5, read_states(str(tmp_path / "s.csv")))
    np.testing.assert_array_equal(read, states[np.atleast_2d(rows)].T)


@pytest.mark.parametrize(
    "text", ["1 / 0.1j", "1@0 / 0.1∠90°", "State,Loss (dB),Phase (°) / 1,-20,90 / 0,0,0", "re;im / 1;0 / 0;0,1"]
)
def test_layouts_of_states(tmp_path, text):
    (path := tmp_path / "s.csv").write_text(lines(text), encoding="utf-8")
    np.testing.assert_allclose(read_states(str(path)), [1, 0.1j], atol=1e-12)


def test_typed_states():
    np.testing.assert_allclose(read_states("1, -0.5+0.25i,2@90"), [1, -0.5 + 0.25j, 2j], atol=1e-12)
    for bad in ("1", "1,1", "1,on"):
        with pytest.raises(InputError, match="--states: expected"):
            read_states(bad)
