import numpy as np
import pytest

from risflow.errors import InputError
from risflow.estimation.methods import make_estimator
from risflow.model.link_settings import LinkSettings
from risflow.simulation.scenario import Scenario
from risflow.studies.ber import Ber
from risflow.studies.trial import Point


def trial(snr_db, **options):
    return Ber(Point(snr_db=snr_db, options=Ber.Options(**options)), np.random.SeedSequence(0))


def test_ml_is_as_good_as_perfect_knowledge_where_noise_rules():
    noisy = trial(20, data_power_db=-55)
    perfect = noisy.measure("perfect", None)
    assert 1e-3 < perfect["ber_far"] < 0.3
    assert noisy.measure("ml", make_estimator()) == pytest.approx(perfect, rel=0.05)
    assert noisy.measure("perfect", None) == perfect


def test_only_the_data_snr_matters_to_perfect_knowledge():
    expected = trial(20, data_power_db=-55).measure("perfect", None)
    assert trial(-5, data_power_db=-30).measure("perfect", None) == expected
    assert trial(20).measure("perfect", None) == {"ber_far": 0, "ber_near": 0}


def test_without_prediction_the_phase_is_lost():
    assert sum(trial(20, predict=False).measure("ml", make_estimator()).values()) > 0.2


def test_a_band_full_of_pilots_is_refused():
    with pytest.raises(InputError, match="no subcarrier for data"):
        Ber.check(Point(link=LinkSettings(pilots=256)))


def test_a_carrier_offset_is_the_same_in_training_and_in_the_data():
    point = Point(snr_db=20, scenario=Scenario(carrier_offset_hz=130), options=Ber.Options())
    assert Ber(point, np.random.SeedSequence(0)).measure("ml", make_estimator()) == {"ber_far": 0, "ber_near": 0}
