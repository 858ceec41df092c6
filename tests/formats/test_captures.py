import os
import pickle
import tracemalloc

import h5py
import numpy as np
import pytest
from scipy.io import loadmat, savemat

from capture_files import as_matlab, save_mat5, save_mat73, simulated
from reference import load_capture
from risflow import InputError, open_capture
from risflow.formats import mat73, stored

ONE, LINK, _ = simulated()
MANY, _, _ = simulated(5)


def save_npz(path, variables, save=np.savez):
    with path.open("wb") as file:
        save(file, **variables)


def matlab(variables):
    return {
        k: matlab(v) if isinstance(v, dict) else v if isinstance(v, str) else as_matlab(v) for k, v in variables.items()
    }


WRITERS = {
    "npz": save_npz,
    "npz compressed": lambda path, variables: save_npz(path, variables, np.savez_compressed),
    "v5": lambda path, variables: savemat(path, matlab(variables), appendmat=False),
    "v7": lambda path, variables: savemat(path, matlab(variables), appendmat=False, do_compression=True),
    "v7.3": save_mat73,
    "v7.3 chunked": lambda path, variables: save_mat73(path, variables, compression="gzip", fletcher32=True),
}
MATLAB = [name for name in WRITERS if name.startswith("v")]


@pytest.fixture(params=WRITERS)
def save(request, tmp_path):
    def write(variables):
        WRITERS[request.param](path := tmp_path / "run 2.5 GHz.v1.dat", variables)
        return path

    return write


def tensors(path):
    with open_capture(path) as capture:
        found = [subframe.y for subframe in capture.subframes()]
        assert len(found) == len(capture)
        return np.array(found)


def assert_holds(path, y, link=LINK):
    assert open_capture(path).link.same_as(link)
    np.testing.assert_array_equal(tensors(path), np.reshape(y, (-1, *link.tensor_shape)))


def refusal(path):
    with pytest.raises(InputError) as caught:
        tensors(path)
    assert str(caught.value).startswith(f"{path}: ")
    return str(caught.value).removeprefix(f"{path}: ")


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<c8", ">c8", "<c16", ">c16"])
@pytest.mark.parametrize("axis", [None, 0, -1])
def test_precision_byte_order_memory_order_and_axis_change_nothing(save, axis, dtype, order):
    y = ONE["Y"] if axis is None else MANY["Y"]
    stored_y = (np.moveaxis(y, 0, axis) if axis else y).astype(dtype, order=order)
    assert_holds(save(ONE | {"Y": stored_y}), y)


@pytest.mark.parametrize("axis", [0, -1])
@pytest.mark.parametrize("order", "CF")
def test_reordering_in_many_tiles_and_batches(save, monkeypatch, axis, order):
    for module in (stored, mat73):
        monkeypatch.setattr(module, "TILE_BYTES", 7000)
        monkeypatch.setattr(module, "BATCH_BYTES", 2 * ONE["Y"].nbytes)
    assert_holds(save(MANY | {"Y": np.moveaxis(MANY["Y"], 0, axis).copy(order)}), MANY["Y"])


def test_subframes_are_numbered_and_timed(save):
    found = [(each.number, each.time_s, each.missing) for each in open_capture(save(MANY)).subframes()]
    assert found == [(n, n * 6 * 2.0**-13, None) for n in range(5)]


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("order", "<>")
def test_matlab_in_either_byte_order_with_packed_whole_numbers(tmp_path, order, compress):
    save_mat5(path := tmp_path / "c.mat", MANY, order, compress)
    np.testing.assert_array_equal(loadmat(path)["Y"], MANY["Y"])
    assert_holds(path, MANY["Y"])


@pytest.mark.parametrize("case", [str.lower, str.upper, str.title])
def test_keys_in_another_case(save, case):
    assert_holds(save({case(key): value for key, value in ONE.items()}), ONE["Y"])


def test_other_variables_are_passed_over(save):
    others = {"x": np.arange(9.0), "y": 1.0, "f": np.ones((2, 3)), "notes": "Tuesday", "true_gain": np.nan}
    assert_holds(save(others | ONE), ONE["Y"])


@pytest.mark.parametrize("writer", MATLAB)
@pytest.mark.parametrize(
    "arrange",
    [
        lambda v: {"before": np.ones(3), "capture": {"note": "a", **v}, "other": {"gain": 1.0}},
        lambda v: {"y": v},
        lambda v: {"Y": v["Y"], "link": {key: value for key, value in v.items() if key != "Y"}},
        lambda v: {"c": {k: x for k, x in v.items() if k != "scs_hz"}, "scs_hz": v["scs_hz"], "X": np.ones((3, 4))},
    ],
)
def test_fields_inside_a_struct(tmp_path, writer, arrange):
    WRITERS[writer](path := tmp_path / "c.mat", arrange(MANY))
    assert_holds(path, MANY["Y"])


def test_fields_of_a_structured_array(tmp_path):
    record = np.zeros((), [(key, np.asarray(value).dtype, np.shape(value)) for key, value in MANY.items()])
    for key, value in MANY.items():
        record[key] = value
    save_npz(path := tmp_path / "c.npz", {"capture": record})
    assert_holds(path, MANY["Y"])


@pytest.mark.parametrize("writer", ["npz", "v5", "v7.3"])
@pytest.mark.parametrize("ones", ["slots", "slots pilots", "symbols", "streams", "half_slots"])
def test_trailing_axes_of_length_one_may_be_dropped(tmp_path, writer, ones):
    variables, link, _ = simulated(**dict.fromkeys(ones.split(), 1))
    kept = {key: np.squeeze(value) if key != "Y" else as_matlab(value) for key, value in variables.items()}
    WRITERS[writer](path := tmp_path / "c", kept if writer == "npz" else variables)
    assert_holds(path, variables["Y"], link)


def test_optional_keys_take_the_papers_values(save):
    link = open_capture(save({key: ONE[key] for key in ("Y", "F", "W", "X", "Xi")})).link
    assert (link.carrier_hz, link.scs_hz, link.subcarriers, link.ris_radius_wavelengths) == (30e9, 480e3, 256, 20)
    assert (link.slot_period_s, link.pilot_stride) == (4 * 7 / 480e3, 1)


def test_an_axis_that_could_be_either_is_refused_until_the_file_says(save):
    variables, link, _ = simulated(6, streams=2, symbols=3, half_slots=6, pilots=6, slots=6)
    assert "Y: ambiguous" in (text := refusal(save(variables)))
    assert "subframes_last" in text
    assert_holds(save(variables | {"subframes_last": 0}), variables["Y"], link)
    assert_holds(save(variables | {"subframes_last": 1}), np.moveaxis(variables["Y"], -1, 0), link)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Xi": None}, "Xi: this key is missing; expected an array of shape (N_R, N_st)"),
        ({"Y": ONE["Y"].T}, "Y: expected shape (12, 7, K, M)"),
        ({"Y": np.moveaxis(ONE["Y"], 3, 0)}, "Y: expected shape (12, 7, K, M)"),
        ({"Y": ONE["Y"][1:]}, "Y: expected shape (12, 7, K, M)"),
        ({"Y": np.array([MANY["Y"]] * 2)}, "Y: expected shape (12, 7, K, M)"),
        ({"y": -ONE["Y"]}, "Y: ambiguous: expected one such key, found"),
        ({"Xi": None, "xi": ONE["Xi"], "XI": ONE["Xi"][1:]}, "Xi: ambiguous"),
        ({"W": ONE["W"].T}, "W: expected 3 columns"),
        ({"F": np.ones((2, 3, 4))}, "F: expected shape (N_BS, N_s), got (2, 3, 4)"),
        ({"F": ONE["F"] * np.nan}, "F: expected finite values"),
        ({"X": "pilots"}, "X: expected numbers of shape (N_s, N_b), got text"),
        ({"scs_hz": np.ones(2)}, "scs_hz: expected one number"),
        ({"scs_hz": np.array([[1j]])}, "scs_hz: expected a real number"),
        ({"carrier_hz": -1.0}, "carrier_hz: expected a finite number above 0"),
        ({"slot_period_s": 0.0}, "slot_period_s: expected a finite number above 0"),
        ({"pilot_stride": 1.5}, "pilot_stride: expected a whole number"),
        ({"pilot_stride": 8}, "9 pilots at pilot_stride 8 need 72 subcarriers"),
        ({"Xi": np.ones((8193, 7))}, "Xi: shape (8193, 7) is past the limit"),
    ],
)
def test_refusals_name_the_file_the_key_and_what_was_expected(save, change, message):
    assert message in refusal(save({key: value for key, value in (ONE | change).items() if value is not None}))


@pytest.mark.parametrize("writer", MATLAB)
def test_two_captures_in_one_file_are_ambiguous(tmp_path, writer):
    WRITERS[writer](path := tmp_path / "c.mat", {"a": ONE, "b": ONE})
    assert "in the struct a and in the struct b" in refusal(path)


def test_a_file_cut_anywhere_is_refused(save):
    path = save(MANY)
    whole = path.read_bytes()
    for length in [0, 3, 100, 127, 131, 600, *range(len(whole) - 9, 0, -len(whole) // 23)]:
        path.write_bytes(whole[:length])
        assert refusal(path)


@pytest.mark.parametrize("writer", ["npz", "npz compressed", "v5", "v7"])
def test_damage_never_escapes_as_another_error(tmp_path, writer):
    WRITERS[writer](path := tmp_path / "c", ONE)
    whole, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for place in [*rng.integers(0, 300, 40), *-rng.integers(1, 700, 40)]:
        damaged = bytearray(whole)
        damaged[place] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        try:
            tensors(path)
        except InputError:
            refused += 1
    assert refused > 10


@pytest.mark.parametrize("writer", ["npz", "npz compressed", "v7", "v7.3 chunked"])
def test_a_flipped_bit_is_found_where_the_format_has_a_checksum(tmp_path, writer):
    WRITERS[writer](path := tmp_path / "c", MANY)
    damaged = bytearray(path.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    path.write_bytes(damaged)
    assert "damaged" in refusal(path)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_nothing_is_unpickled(tmp_path):
    trap, path = np.array(Trap(tmp_path / "sprung")), tmp_path / "c.npz"
    save_npz(path, ONE | {"extra": trap})
    assert_holds(path, ONE["Y"])
    save_npz(path, ONE | {"Y": trap})
    assert "Y: expected numbers of shape (N_s·N_b, N_st, K, M), got pickled" in refusal(path)
    path.write_bytes(pickle.dumps(trap))
    assert "pickle" in refusal(path)
    assert not (tmp_path / "sprung").exists()


def test_hdf5_links_to_other_files_are_not_followed(tmp_path):
    save_mat73(tmp_path / "other.mat", ONE)
    save_mat73(path := tmp_path / "c.mat", {key: value for key, value in ONE.items() if key != "Y"})
    with h5py.File(path, "r+") as file:
        file["Y"] = h5py.ExternalLink(tmp_path / "other.mat", "Y")
    assert "a link, which is never followed" in refusal(path)


def test_what_is_no_capture_is_named(tmp_path):
    assert "No such file" in refusal(tmp_path / "absent.npz")
    assert "a directory" in refusal(tmp_path)
    np.save(tmp_path / "y.npy", ONE["Y"])
    assert "numpy.savez" in refusal(tmp_path / "y.npy")


@pytest.mark.parametrize("axis", [0, -1])
def test_ten_times_the_subframes_take_the_same_memory(save, monkeypatch, axis):
    for module in (stored, mat73):
        monkeypatch.setattr(module, "TILE_BYTES", 2**17)
        monkeypatch.setattr(module, "BATCH_BYTES", 2**18)
    peaks = []
    for count in (10, 100):
        capture = open_capture(save(ONE | {"Y": np.stack([ONE["Y"]] * count, axis)}))
        tracemalloc.start()
        assert sum(1 for _ in capture.subframes()) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 0.15 * 90 * ONE["Y"].nbytes


def test_the_reference_captures_read_as_numpy_and_scipy_read_them(shared):
    data, link, _ = load_capture(shared / "captures/snr20.npz")
    assert_holds(shared / "captures/snr20.npz", data["Y"], link)
    small = loadmat(shared / "captures/small.mat")
    link = open_capture(shared / "captures/small.mat").link
    np.testing.assert_array_equal(link.ris_patterns, small["Xi"])
    for name in ("small.mat", "small-v73.mat"):
        assert_holds(shared / "captures" / name, small["Y"], link)


def test_an_empty_list_of_files_is_refused():
    with pytest.raises(InputError, match="path: expected a file"):
        open_capture([])
