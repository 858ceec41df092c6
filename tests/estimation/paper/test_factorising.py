"""The paper's three methods, from tensor to record."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from paper_jig import PAPER_METHODS, SMALL_LINK, draw, noise
from reference import load_capture
from risflow import Estimator, InputError, LinkSettings, cascade_nmse, make_estimator, noise_variance_at, pilot_tensor
from risflow.kernels.paper import admm, multilinear, peak_search, projection, ring_angles, smoothing
from risflow.model.metrics import to_db

each_method = pytest.mark.parametrize("method", PAPER_METHODS)
shift_methods = pytest.mark.parametrize("method", ["4dstdce", "dlr4dtd"])


def nmse_db(link, paths, record):
    return to_db(cascade_nmse(link, paths, record.to_paths()))


@each_method
@pytest.mark.parametrize(("name", "limit_db"), [("clean", -80), ("snr20", -33)])
@pytest.mark.parametrize("paths", [4, "auto"])
def test_the_reference_captures(shared, method, name, limit_db, paths):
    data, link, truth = load_capture(shared / f"captures/{name}.npz")
    record = make_estimator(method, paths=paths).estimate(data["Y"], link)
    assert (record.status, [path.id for path in record.paths]) == ("ok", [0, 1, 2, 3])
    assert nmse_db(link, truth, record) < limit_db


@shift_methods
@pytest.mark.parametrize("paths", [4, "auto"])
def test_a_parked_vehicle_is_a_poor_fit(shared, method, paths):
    data, link, _ = load_capture(shared / "captures/parked.npz")
    assert make_estimator(method, paths=paths).estimate(data["Y"], link).status == "poor_fit"


@shift_methods
def test_a_parked_vehicle_is_never_ok_and_wrong(method):
    for seed in range(8):
        link, paths, y = draw(seed, speed_kmh=0)
        record = make_estimator(method, paths=4, max_iterations=20).estimate(y, link)
        assert record.status == "poor_fit" or nmse_db(link, paths, record) < -25


@pytest.mark.parametrize(("method", "plain_numpy_db"), [("4dstdce", -39.3), ("dlr4dtd", -39.6)])
def test_the_median_of_100_trials_at_20_db(method, plain_numpy_db):
    trials = (draw(seed) for seed in range(100))
    errors = [nmse_db(link, paths, make_estimator(method, paths=4).estimate(y, link)) for link, paths, y in trials]
    assert np.median(errors) < plain_numpy_db + 1.5


@each_method
@pytest.mark.parametrize("scale", [1e-9, 1e9, 1e-35, 1e-100])
def test_the_scale_changes_only_the_gains(method, scale):
    link, _, y = draw(0)
    estimator = make_estimator(method, paths=4)
    usual, scaled = estimator.estimate(y, link), estimator.estimate(y.astype(complex) * scale, link)
    assert scaled.status == usual.status
    assert scaled.noise_variance / scale**2 == pytest.approx(usual.noise_variance, rel=1e-3)
    found, expected = scaled.to_paths(), usual.to_paths()
    for name, tolerance in (("bs_aod_rad", 1e-5), ("ris_aoa_rad", 1e-6), ("ms_aoa_rad", 1e-5), ("ris_aod_rad", 1e-6)):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), abs=tolerance)
    assert found.delay_s == pytest.approx(expected.delay_s, abs=1e-11)
    assert found.doppler_hz == pytest.approx(expected.doppler_hz, abs=0.01)
    assert found.gain / scale == pytest.approx(expected.gain, rel=1e-3)


@each_method
@pytest.mark.parametrize("surveyed", [False, True])
def test_other_dimensions_ranges_and_strides(method, surveyed):
    ranges = {"ris_aod_range_rad": (1.0, 2.5), "ms_aoa_range_rad": (-3.0, -0.5), "delay_range_s": (1.1e-6, 1.9e-6)}
    link, paths, _ = draw(0, link=SMALL_LINK | {"pilot_stride": 2}, paths=2, **ranges)
    estimator = make_estimator(method, ris_aoa_rad=paths.ris_aoa_rad if surveyed else None, **ranges)
    record = estimator.estimate(pilot_tensor(link, paths), link)
    assert nmse_db(link, paths, record) < -80
    assert sorted(record.to_paths().ms_aoa_rad) == pytest.approx(sorted(paths.ms_aoa_rad), abs=1e-4)


@shift_methods
@pytest.mark.parametrize("count", [1, 2, 3, 6])
def test_auto_counts_the_paths(method, count):
    link, _, y = draw(count, 30.0, paths=count)
    assert len(make_estimator(method).estimate(y, link).paths) == count


@each_method
def test_noise_silence_and_nan(method):
    link = draw(0, link=SMALL_LINK)[0]
    estimator, shape = make_estimator(method), link.tensor_shape
    received = (link.combiner.T @ noise(0, link.symbols, 10, np.prod(shape[1:]))).reshape(shape)
    holed = received.copy()
    holed[1, 2, 3, 4] = np.nan
    records = [estimator.estimate(y, link) for y in (received, np.zeros(shape), holed, np.full(shape, -np.inf))]
    assert [record.status for record in records] == ["no_signal", "no_signal", "invalid", "invalid"]
    assert records[0].noise_variance == pytest.approx(2, rel=0.05)


def test_the_verdict_is_that_which_a_users_method_gets_for_the_same_paths():
    link, paths, y = draw(0)
    record = make_estimator("4dstdce", paths=4).estimate(y, link)

    class Copy(Estimator):
        def fit(self, y, link):
            return record.to_paths().take(self.kept)

    Copy.kept = [0, 1, 2, 3]
    own = Copy().estimate(y, link)
    assert (record.noise_variance, record.snr_db) == pytest.approx((own.noise_variance, own.snr_db), rel=1e-4)
    assert record.noise_variance == pytest.approx(noise_variance_at(link, paths, 20.0), rel=0.03)
    assert record.snr_db == pytest.approx(20, abs=0.1)
    Copy.kept = [1, 2, 3]
    assert (own.status, Copy().estimate(y, link).status) == ("ok", "poor_fit")


@shift_methods
def test_a_record_depends_on_its_own_tensor_alone(method):
    (link, _, y), (other_link, _, other) = draw(0), draw(1, link=SMALL_LINK)
    used, kept = make_estimator(method), y.copy()
    used.estimate(other, other_link)
    used.estimate(y[::-1], link)
    assert used.estimate(y, link).paths == make_estimator(method).estimate(y, link).paths
    np.testing.assert_array_equal(y, kept)


@each_method
def test_no_input_makes_a_kernel_compile_again_in_mid_stream(method):
    kernels = [
        each
        for module in (admm, multilinear, peak_search, projection, ring_angles, smoothing)
        for each in vars(module).values()
    ]
    make_estimator(method).warm_up()
    before = [len(getattr(each, "signatures", ())) for each in kernels]
    for paths, surveyed_rad in ((1, None), (1, -2.2), (3, None), ("auto", -2.2)):
        link, _, y = draw(0, -10.0, link=SMALL_LINK)
        y.flags.writeable = False
        make_estimator(method, paths=paths, ris_aoa_rad=surveyed_rad).estimate(y, link)
    assert [len(getattr(each, "signatures", ())) for each in kernels] == before


@each_method
def test_what_cannot_work_is_refused(method):
    link = draw(0, link=SMALL_LINK)[0]
    with pytest.raises(InputError, match=r"paths: .* at most \d+ paths"):
        make_estimator(method, paths=40).check(link)
    with pytest.raises(InputError, match=r"slots: .* at least 2"):
        make_estimator(method).check(replace(link, slots=1))
    with pytest.raises(InputError, match="search grid"):
        make_estimator(method).check(replace(link, ris_radius_wavelengths=1000))
    with pytest.raises(InputError, match="max_bs_paths"):
        make_estimator(method, max_bs_paths=2)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(PAPER_METHODS),
    st.lists(st.integers(2, 5), min_size=5, max_size=5),
    st.sampled_from([1, 2, 4, 7, "auto"]),
    st.sampled_from(["noise", "constant", "spike"]),
)
def test_any_accepted_tensor_gives_a_finite_record(method, sizes, paths, kind):
    sizes = dict(zip(("streams", "symbols", "half_slots", "pilots", "slots"), sizes, strict=True))
    link = LinkSettings(**SMALL_LINK | sizes).draw(np.random.default_rng(0))
    estimator = make_estimator(method, paths=paths, max_iterations=10, als_sweeps=10)
    if paths != "auto" and paths > estimator.most_paths(link):
        paths = estimator.most_paths(link)
        estimator = make_estimator(method, paths=paths, max_iterations=10, als_sweeps=10)
    y = noise(0, *link.tensor_shape) if kind == "noise" else np.full(link.tensor_shape, float(kind == "constant"))
    y[0, 0, 0, 0] = 1
    record = estimator.estimate(y, link)
    assert msgspec.json.decode(msgspec.json.encode(record), type=type(record)) == record
