"""A seed still gives the release's model, and the estimators the release's answers."""

import msgspec
import numpy as np
import pytest

import risflow as rf

from . import cases
from .values import assert_holds, plain, stored

OLD = stored("numbers.json")


@pytest.fixture(scope="module")
def model():
    return plain(cases.model())


@pytest.mark.parametrize("name", OLD["model"])
def test_model(model, name):
    assert_holds(model[name], OLD["model"][name], rel=1e-6 if name == "cramer_rao_bound" else 1e-8)


@pytest.mark.parametrize("method", cases.METHODS)
def test_estimator_agrees_within_half_the_bound(method):
    link, _, y = cases.subframe()
    old = msgspec.convert(OLD["estimates"][method], rf.Estimate)
    new = rf.make_estimator(method, paths="auto" if method == "ml" else 4).estimate(y, link)
    assert (new.method, new.status, len(new.paths)) == (old.method, old.status, len(old.paths))
    # Each measures the noise on a part of the samples of its own choice: three standard deviations of the difference.
    assert new.snr_db == pytest.approx(old.snr_db, abs=3 * 4.34 * (2 * link.symbols / y.size) ** 0.5)
    variances = rf.cramer_rao_bound(link, old.to_paths(), old.noise_variance).variances
    changes = rf.parameter_errors(link, old.to_paths(), new.to_paths())
    for name in ("bs_aod_rad", "ris_aoa_rad", "ms_aoa_rad", "ris_aod_rad", "delay_s", "doppler_hz", "gain"):
        assert (np.abs(changes[name]) < 0.5 * np.sqrt(variances[name])).all(), name
    if method == "ml":
        assert_holds([plain(path.std) for path in new.paths], [plain(path.std) for path in old.paths], rel=0.2)
