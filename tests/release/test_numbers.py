"""A seed still gives each release's model, and the estimators each release's answers."""

import msgspec
import numpy as np
import pytest

import risflow as rf

from . import cases
from .values import HERE, assert_holds, plain, stored


@pytest.mark.parametrize("file", cases.CASES)
def test_model(file):
    model = plain(cases.model(cases.CASES[file]))
    for name, old in stored(HERE / file)["model"].items():
        assert_holds(model[name], old, rel=1e-6 if name == "cramer_rao_bound" else 1e-8, where=name)


@pytest.mark.parametrize(("file", "method"), [(file, m) for file, case in cases.CASES.items() for m in case.methods])
def test_estimator_agrees_within_half_the_bound(file, method):
    link, _, y = cases.subframe(case := cases.CASES[file])
    old = msgspec.convert(stored(HERE / file)["estimates"][method], rf.Estimate)
    new = cases.estimate(case, method)
    assert (new.method, new.status, len(new.paths)) == (old.method, old.status, len(old.paths))
    assert len(new.bs_paths) == len(old.bs_paths)
    # Each measures the noise on a part of the samples of its own choice: three standard deviations of the difference.
    assert new.snr_db == pytest.approx(old.snr_db, abs=3 * 4.34 * (2 * link.symbols / y.size) ** 0.5)
    was, now = old.to_paths(), new.to_paths()
    changes = rf.parameter_errors(link, was, now)
    changes |= {f"bs_echoes.{name}": getattr(now.bs_echoes, name) - each for name, each in vars(was.bs_echoes).items()}
    for name, variance in rf.cramer_rao_bound(link, was, old.noise_variance, **case.known).variances.items():
        assert (np.abs(changes[name]) < 0.5 * np.sqrt(variance)).all(), name
    if method == "ml":
        assert_holds([plain(path.std) for path in new.paths], [plain(path.std) for path in old.paths], rel=0.2)
