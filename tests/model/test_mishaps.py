"""The simulator that scores mishaps is a fair judge."""

import numpy as np
import pytest

import mishaps
import risflow as rf

ONLY_NOISE = ("noisy stream", "interferer")


@pytest.mark.parametrize("panel", [False, True])
def test_without_a_mishap_it_agrees_with_the_model(panel):
    scene = mishaps.draw(0, panel=panel, snr_db=10)
    noise = scene.y - (signal := rf.pilot_tensor(scene.link, scene.paths))
    assert 20 * np.log10(np.linalg.norm(signal) / np.linalg.norm(noise)) == pytest.approx(10, abs=0.2)
    assert scene.error_of_paths_db(scene.paths) < -150
    assert scene.error_db(rf.Estimate(status="no_signal")) == pytest.approx(0)


@pytest.mark.parametrize("panel", [False, True])
@pytest.mark.parametrize("name", mishaps.MISHAPS)
def test_a_mishap_has_an_effect_and_the_score_is_steady(name, panel):
    clean, scene = (mishaps.draw(1, each, panel=panel, patterns=3, paths=3) for each in ("none", name))
    assert scene.link.same_as(clean.link)
    assert scene.settings != clean.settings or not np.array_equal(scene.y, clean.y)
    errors_db = [scene.error_of_paths_db(scene.paths, draw) for draw in range(2)]
    if name in (*ONLY_NOISE, "survey's azimuth", "survey's distance"):
        assert max(errors_db) < -150
    else:
        assert min(errors_db) > -70
        assert np.ptp(errors_db) < 3


@pytest.mark.parametrize(("name", "factor"), [("noisy stream", 13 / 4), ("interferer", 11)])
def test_noise_rises_by_the_size_of_its_mishap(name, factor):
    clean, scene = (mishaps.draw(0, each, size=10) for each in ("none", name))
    signal = rf.pilot_tensor(clean.link, clean.paths)
    assert np.var(scene.y - signal) / np.var(clean.y - signal) == pytest.approx(factor, rel=0.05)
