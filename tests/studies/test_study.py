import pytest

from risflow import InputError
from risflow.studies.job import make_point
from risflow.studies.study import load_study, shipped_studies


def load(tmp_path, text, **settings):
    (tmp_path / "s.toml").write_text(text)
    return load_study(tmp_path / "s.toml", settings)


def test_the_shipped_studies():
    studies = {name: load_study(name) for name in shipped_studies()}
    assert {"snr", "velocity", "convergence", "regularisation"} <= studies.keys()
    assert studies["snr"].vary == {"snr_db": list(range(-15, 41, 5))}
    assert set(studies["snr"].file.methods) == {"ml", "dlr4dtd", "4dstdce", "cp-als-qr", "crb"}
    speeds = studies["velocity"].vary["scenario.speed_kmh"]
    assert (speeds[0], speeds[-1]) == (0, 150)


@pytest.mark.parametrize(
    "vary",
    [
        "[vary]\nscenario.speed_kmh = [0.1, 0.2, 0.3]",
        '[vary]\n"scenario.speed_kmh" = { start = 0.1, stop = 0.3, step = 0.1 }',
        "[vary.scenario.speed_kmh]\nstart = 0.1\nstop = 0.35\nstep = 0.1",
    ],
)
def test_spellings_of_a_range(tmp_path, vary):
    assert load(tmp_path, f'methods = ["crb"]\n{vary}').vary == {"scenario.speed_kmh": [0.1, 0.2, 0.3]}


def test_points_are_all_combinations_and_a_setting_holds_a_key_still(tmp_path):
    text = 'methods = ["crb"]\n[vary]\nsnr_db = [0, 5]\nlink.pilots = { start = 16, stop = 8, step = -8 }'
    assert load(tmp_path, text).points == [(0, 16), (0, 8), (5, 16), (5, 8)]
    study = load(tmp_path, text, snr_db=7, **{"vary.link.pilots": [4]})
    point = make_point(study.trial, study.table(0))
    assert (study.points, point.snr_db, point.link.pilots) == ([(4,)], 7, 4)


def test_estimators_know_the_scenario_unless_told_otherwise(tmp_path):
    text = 'methods = ["ml"]\n[scenario]\npaths = 3\nris_aod_range_rad = [1, 2]\nris_aoa_range_rad = [-2, -2]'
    told, left = (load(tmp_path, text, **settings) for settings in ({}, {"estimator.paths": "auto"}))
    known = make_point(told.trial, told.table(0)).estimator
    assert (known.paths, known.ris_aod_range_rad, known.ris_aoa_range_rad) == (3, (1, 2), (-2.05, -1.95))
    assert make_point(left.trial, left.table(0)).estimator.paths == "auto"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("trails = 3", "trails: unknown key; did you mean 'trial"),
        ("trials = 0", "trials: expected int >= 1"),
        ("version = 2", "newer"),
        ('trial = "acuracy"', "did you mean 'accuracy'"),
        ('trial = "convergence"', "4dstdce has no objective history"),
        ('figures = ["mse"]', "did you mean 'nmse'"),
        ("vary = 3", "vary: expected a table"),
        ("[link]\npilot = 3", "link.pilot: unknown key; did you mean 'pilots'"),
        ("[options]\nimpulse_shar = 1", "did you mean 'impulse_share'"),
        ('[estimator]\nmethod = "ml"', "under `methods`"),
        ("[vary]\nsnr_db = []", "vary.snr_db: the range is empty"),
        ("[vary]\nsnr_db = { start = 10, stop = 0, step = 5 }", "the range is empty"),
        ("[vary]\nsnr_db = { start = 0, stop = 10, step = 0 }", "a step other than 0"),
        ("[vary]\nsnr_db = { start = 0, stop = inf }", "finite"),
        ("[vary]\nsnr_db = { start = 0, stop = 1e300 }", "limit"),
        ("[vary]\nsnr_db = { start = 0, end = 1 }", "vary.snr_db.end: unknown key"),
        ("[vary]\nsnr_db = 3", "expected a list"),
        ("[vary]\nsnr_db = [1, 1.0]", "stands twice"),
        ('[vary]\nsnr_db = [1, "x"]', "snr_db: expected float"),
        ("[vary]\nspeed_kmh = [1]", "did you mean 'scenario.speed_kmh'"),
        ("[vary]\nlink.pilots = [8, 999]", "999 pilots"),
        ("[vary]\nscenario.paths = [0]", "at least one path"),
        ("[link]\npilots = 2\n[vary]\nscenario.paths = [2, 9]", r"at most 6 paths .*\(at scenario.paths = 9\)"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"s\.toml: .*{cause}"):
        load(tmp_path, f'methods = ["4dstdce"]\n{text}')


@pytest.mark.parametrize(
    ("methods", "cause"),
    [
        ([], "methods: expected"),
        (["dlr4dt"], "did you mean 'dlr4dtd'"),
        (["CRB"], "did you mean 'crb'"),
        (["crb", "crb"], "twice"),
        (["no_such_module:X"], "cannot import"),
        (["json:JSONDecoder"], "not a subclass"),
    ],
)
def test_bad_methods(methods, cause):
    with pytest.raises(InputError, match=cause):
        load_study("snr", {"methods": methods})


def test_an_unknown_study():
    with pytest.raises(InputError, match="did you mean 'regularisation'"):
        load_study("regularization")
