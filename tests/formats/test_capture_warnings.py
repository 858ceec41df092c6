"""What a capture leaves to defaults, holds in another unit or form, or marks as missing."""

import warnings

import h5py
import numpy as np
import pytest
from scipy.io import savemat
from scipy.linalg import hadamard

from capture_files import SCALARS, as_matlab, save_mat73, simulated
from risflow import InputError, InputWarning, LinkSettings, errors, open_capture, panel_positions, read_link

ONE, LINK, _ = simulated()
MANY, _, _ = simulated(3)
RNG = np.random.default_rng(0)


def save_npz(path, variables):
    def record(value):
        if not isinstance(value, dict):
            return np.asarray(value)
        fields = {key: record(each) for key, each in value.items()}
        return np.array(tuple(fields.values()), [(key, each.dtype, each.shape) for key, each in fields.items()])

    with path.open("wb") as file:
        np.savez(file, **{key: record(value) for key, value in variables.items()})


WRITERS = {
    "npz": save_npz,
    "v7": lambda path, variables: savemat(path, variables, appendmat=False, do_compression=True),
    "v7.3": save_mat73,
}


@pytest.fixture(params=WRITERS)
def save(request, tmp_path):
    def write(variables):
        WRITERS[request.param](path := tmp_path / "c", {k: v for k, v in variables.items() if v is not None})
        return path

    return write


def said(action, *arguments):
    """What `action` returns, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        return action(*arguments), [str(each.message) for each in caught]


def npz(folder, variables):
    save_npz(path := folder / "c", {key: value for key, value in variables.items() if value is not None})
    return path


def test_one_warning_names_each_default_and_each_unused_scalar(save):
    others = {"fc": 28e9, "cfg": {"scs": 240e3}, "true_snr_db": 25.0, "notes": np.ones(3)}
    path = save(ONE | dict.fromkeys(["carrier_hz", "scs_hz", "slot_period_s"]) | others)
    (_, (text,)), (_, again) = said(open_capture, path), said(open_capture, path)
    head, unused = text.split("; its unused scalars are ")
    assert head.startswith(f"{path}: assumed carrier_hz = 30e9, scs_hz = 480000, slot_period_s = 5.83333e-05,")
    assert sorted(unused.split(", ")) == ["cfg.scs = 240000", "fc = 28e9"]
    assert again == []


@pytest.mark.parametrize(
    ("change", "assumed"),
    [
        ({"subcarriers": None}, "subcarriers = 256"),
        ({"ris_radius_wavelengths": None}, "ris_radius_wavelengths = 20"),
        ({"ris_radius_wavelengths": None, "ris_positions_wavelengths": panel_positions(8, 8)}, None),
        ({"slot_period_s": None, "snr_db": 20}, None),
        ({"slot_period_s": None, "T_slot": 125e-6}, "slot_period_s = 0.000116667"),
        ({"pilot_stride": None, "pilotSpacing": 2}, "pilot_stride = 1"),
    ],
)
def test_only_a_default_that_may_be_news_is_told(tmp_path, change, assumed):
    _, texts = said(open_capture, npz(tmp_path, ONE | change))
    assert [text.split("assumed ")[1].split(", which")[0] for text in texts] == [assumed] * bool(assumed)


def test_positions_under_another_name_are_pointed_out(save):
    _, (text,) = said(open_capture, save(ONE | {"cfg": {"risPos": panel_positions(8, 8).T}, "bs_position": np.ones(3)}))
    assert text.endswith("assumed a ring; cfg.risPos is not used, as positions stand under ris_positions_wavelengths")


def test_keys_are_found_in_structs_within_structs(save):
    rest = {key: value for key, value in ONE.items() if key not in SCALARS}
    twice = {"tx": {"carrier_hz": 28e9}, "place": {"x": 1.0, "y": 2.0}}
    for variables in (rest | {"cfg": {"radio": {"ofdm": SCALARS}, **twice}}, {"run": {"first": ONE}}):
        capture, texts = said(open_capture, save(variables))
        assert capture.link.same_as(LINK)
        assert texts == []
    with pytest.raises(InputError, match=r"carrier_hz: ambiguous.*cfg\.rx\.carrier_hz"):
        open_capture(save(rest | {"cfg": twice | {"rx": {"carrier_hz": 29e9}}}))
    assert open_capture(save(ONE | {"old": {"run": ONE | {"scs_hz": 1e5}}})).link.same_as(LINK)


def test_a_link_file_has_counts_in_place_of_y(tmp_path):
    variables = ONE | {"Y": None, "pilots": 9, "slots": 6}
    link, texts = said(read_link, npz(tmp_path, variables))
    assert (link.same_as(LINK), texts) == (True, [])
    assert read_link(npz(tmp_path, ONE | {"pilots": np.ones((2, 2))})).same_as(LINK)
    with pytest.warns(InputWarning, match="assumed subcarriers = 256"):
        read_link(npz(tmp_path, variables | {"subcarriers": None}))
    with pytest.raises(InputError, match="slots: this key is missing; expected the number M"):
        read_link(npz(tmp_path, variables | {"slots": None}))


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("carrier_hz", 28, "GHz"),
        ("carrier_hz", 28e3, "MHz"),
        ("carrier_hz", 28e6, "kHz"),
        ("carrier_hz", 28e18, "scaled twice"),
        ("scs_hz", 240, "kHz"),
        ("scs_hz", 0.24, "MHz"),
        ("scs_hz", 122.88e6, "sample rate"),
        ("slot_period_s", 0.125, "ms"),
        ("slot_period_s", 125, "microseconds"),
        ("slot_period_s", 1e308, "very long"),
        ("slot_period_s", 1 / 240e3, "shorter than"),
        ("ris_radius_wavelengths", 0.043, "metres"),
        ("ris_radius_wavelengths", 43, "mm"),
        ("bs_positions_wavelengths", np.outer(range(12), [5.35, 0, 0]), "mm"),
        ("ms_positions_wavelengths", np.outer(range(10), [0.00535, 0, 0]), "metres"),
    ],
)
def test_another_unit_is_named_in_captures_and_in_settings(tmp_path, key, value, cause):
    capture, texts = said(open_capture, path := npz(tmp_path, ONE | {key: value}))
    np.testing.assert_array_equal(getattr(capture.link, key), value)
    (text,) = texts
    assert text.startswith(f"{path}: {key}: ")
    assert cause in text
    errors.told.clear()
    with pytest.warns(InputWarning, match=f"^{key}: .*{cause}"):
        LinkSettings(**{"ris_cells": 100, "pilots": 8, "symbols": 2} | SCALARS | {key: value}).draw(RNG)


def test_a_physical_band_cannot_reach_below_zero(tmp_path):
    with pytest.raises(InputError, match=r"carrier_hz: around 28 Hz.* not in GHz"):
        open_capture(npz(tmp_path, ONE | {"physical": 1, "carrier_hz": 28}))


@pytest.mark.parametrize(
    ("key", "values", "cause"),
    [
        ("Xi", ONE["Xi"].real > 0, "bits"),
        ("Xi", RNG.integers(0, 4, (64, 7)), "states"),
        ("Xi", np.pi * (ONE["Xi"].real > 0), "phases"),
        ("Xi", np.angle(ONE["Xi"]), "phases"),
        ("Xi", 90 * RNG.integers(0, 4, (64, 7)), "degrees"),
        ("F", np.angle(ONE["F"]), "phases"),
        ("W", ONE["W"].real, "real parts"),
        ("X", RNG.integers(0, 4, (3, 4)), "states"),
        ("Xi", hadamard(64)[:, :7], None),
        ("Xi", np.eye(64, 7), None),
        ("F", np.eye(3).repeat(4, axis=0), None),
        ("X", np.ones((3, 4)), None),
        ("Y", np.abs(ONE["Y"]), "is real"),
        ("Y", ONE["Y"].view(float), "is real"),
        ("Y", 0 * ONE["Y"].real, None),
    ],
)
def test_real_values_in_place_of_complex_ones(tmp_path, key, values, cause):
    _, texts = said(open_capture, path := npz(tmp_path, ONE | {key: values}))
    assert [text.startswith(f"{path}: {key}") and cause in text for text in texts] == [True] * bool(cause)


@pytest.mark.parametrize(
    ("variables", "key", "axis"), [(ONE, "Y", 0), (ONE, "Y", 2), (ONE, "Y", -1), (MANY, "Y", -1), (ONE, "Xi", -1)]
)
def test_parts_side_by_side_are_refused_with_the_way_to_join_them(save, variables, key, axis):
    parts = np.stack([variables[key].real, variables[key].imag], axis)
    with pytest.raises(InputError, match=f"{key} is real") as caught:
        open_capture(save(variables | {key: parts}))
    advice = str(caught.value).split("Join them: ")[1].split(", or in MATLAB")[0]
    np.testing.assert_array_equal(eval(advice, {key: parts}), variables[key])


def test_parts_under_two_names(tmp_path):
    with pytest.raises(InputError, match=r"Y = Y_re \+ 1j\*Y_im"):
        open_capture(npz(tmp_path, ONE | {"Y": None, "Y_re": ONE["Y"].real, "Y_im": ONE["Y"].imag}))


def masks(path):
    return [
        each.missing if each.missing is not None else np.zeros(each.y.shape) for each in open_capture(path).subframes()
    ]


@pytest.mark.parametrize("axis", [0, -1])
@pytest.mark.parametrize("shape", [(3, 12, 7, 9, 6), (3, 1, 1, 9, 1), (12, 7, 9, 6), (1, 1, 9, 1), (12, 1, 1, 1)])
def test_a_mask_for_each_subframe_or_for_all(save, axis, shape):
    mask = np.random.default_rng(1).random(shape) < 0.3
    stored = np.moveaxis(mask, 0, axis) if len(shape) == 5 else mask
    path = save(MANY | {"Y": np.moveaxis(MANY["Y"], 0, axis), "missing": as_matlab(stored.astype(np.uint8))})
    np.testing.assert_array_equal(masks(path), np.broadcast_to(mask, MANY["Y"].shape))


@pytest.mark.parametrize("mask", [np.arange(6) == 2, (np.arange(9) == 4)[:, None], ONE["Y"].real > 0, 0])
def test_a_mask_broadcasts_as_in_numpy(tmp_path, mask):
    np.testing.assert_array_equal(
        masks(npz(tmp_path, ONE | {"missing": mask})), [np.broadcast_to(mask, ONE["Y"].shape)]
    )


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (np.ones(5), "expected the shape of Y"),
        (np.ones((1, 7)), "ambiguous"),
        (np.arange(7), "expected true and false"),
        (np.ones((2, 12, 7, 9, 7)), "expected the shape of Y"),
    ],
)
def test_a_mask_that_does_not_fit_is_refused(tmp_path, mask, message):
    with pytest.raises(InputError, match=f"missing: {message}"):
        open_capture(npz(tmp_path, simulated(slots=7)[0] | {"missing": mask}))


@pytest.mark.parametrize("opening", [{}, {"mode": "r+"}, {"locking": False}])
def test_a_file_that_h5py_has_open_still_opens(tmp_path, opening):
    save_mat73(path := tmp_path / "c.mat", MANY)
    with h5py.File(path, **opening):
        np.testing.assert_array_equal([each.y for each in open_capture(path).subframes()], MANY["Y"])


def test_the_reference_captures_give_no_warning(shared):
    paths = [*shared.glob("captures/*"), *shared.glob("air/*.npz"), shared / "public/wifi-circle/run00.npz"]
    assert [text for path in paths for text in said(read_link, path)[1]] == []
    assert len(paths) > 20
