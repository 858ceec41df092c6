import csv

import pytest

from risflow.errors import InputError
from risflow.studies.study import load_study
from risflow.studies.sweep import run_study


def test_training_costs_both_rates_its_share_of_the_time(tmp_path, capsys):
    settings = {"trials": 1, "figures": [], "scenario.speed_kmh": 100, "options.subframes": 8}
    settings |= {"options.delay_subframes": 1, "options.training_share": 0.5, "estimator.max_elevation_rad": 0.2}
    with run_study("throughput", tmp_path, settings=settings, workers=1).open() as file:
        rows = [row for row in csv.DictReader(file) if row["measure"] == "rate_far_bps_per_hz"]
    assert len(rows) == 2
    for row in rows:
        # The far user's SINR is all but the ratio of the power shares, 4.
        ideal = 0.5 * 448 / 480 * 224 / 256 * 2.3219
        assert float(row["mean"]) == pytest.approx(ideal * (27 / 28 if row["method"] == "ml" else 1), rel=0.01)
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"options.table": "nowhere.csv"}, "nowhere.csv"),
        ({"options.dmrs_period_symbols": 5}, "dmrs_period_symbols: expected"),
        ({"scenario.paths": 2}, "scenario.paths: this has no effect"),
        ({"channel.heading_rad": 1}, "options.table"),
    ],
)
def test_what_cannot_run_is_refused_before_any_trial(settings, cause):
    with pytest.raises(InputError, match=cause):
        load_study("throughput", settings)
