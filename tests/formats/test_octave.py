"""Files in both directions, against the real Octave."""

import json
import os
import shutil
import subprocess

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from capture_files import SCALARS, simulated
from risflow import Estimate, InputError, PathEstimate, open_capture
from risflow.formats.estimate_arrays import EstimateArrays

pytestmark = [
    pytest.mark.skipif(shutil.which("octave-cli") is None, reason="Octave is not installed"),
    pytest.mark.filterwarnings("error::risflow.InputWarning"),
]


def octave(script, folder):
    command = ["octave-cli", "--quiet", "--norc", "--no-history", "--eval", script]
    environment = os.environ | {"LC_ALL": "C.UTF-8"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, encoding="utf-8", check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_captures_as_octave_saves_them(tmp_path):
    variables, link, _ = simulated(3)
    y = variables["Y"].astype(np.complex64)
    savemat(tmp_path / "given.mat", {"c": variables | {"Y": np.moveaxis(y, 0, -1)}})
    script = f"""
    load given.mat; Y = c.Y; F = c.F; W = c.W; X = c.X; Xi = c.Xi;
    cfg.radio = rmfield(c, {{'Y', 'F', 'W', 'X', 'Xi'}}); cfg.radio.subcarriers = int16({SCALARS["subcarriers"]});
    missing = false(size(Y)); missing(:, :, 4, :, 2) = true;
    notes = {{'a', 2}}; title = "straße"; steps = 1:5; nothing = []; act = @sin; few = sparse(1, 2, 3); unit = eye(2);
    clear c; for flag = {{'v6', 'v7', 'hdf5'}}; if strcmp(flag, 'hdf5'); Y = double(Y); end
    save(['-' flag{{1}}], [flag{{1}} '.mat'], 'Y', 'F', 'W', 'X', 'Xi', ...
        'cfg', 'missing', 'notes', 'title', 'steps', 'nothing', 'few', 'unit'); end
    save -hdf5 everything.mat; save -text text.mat Y; save -binary binary.mat Y; F = eye(3); save -hdf5 diagonal.mat
    """
    octave(script, tmp_path)
    lost = np.zeros(y.shape[1:], bool)
    lost[:, :, 3] = True
    for name in ("v6", "v7", "hdf5", "everything"):
        capture = open_capture(tmp_path / f"{name}.mat")
        assert capture.link.same_as(link)
        first, second, third = capture.subframes()
        np.testing.assert_array_equal([first.y, second.y, third.y], y)
        np.testing.assert_array_equal(second.missing, lost)
        assert first.missing is third.missing is None
    np.testing.assert_array_equal(open_capture(tmp_path / "diagonal.mat").link.precoder, np.eye(3))
    for name in ("text", "binary"):
        with pytest.raises(InputError, match="use save -v7"):
            open_capture(tmp_path / f"{name}.mat")


def test_estimates_load_in_octave(tmp_path):
    names = ["straße 1.mat", "街道.npz", "🚗 2.mat", "a"]
    path = PathEstimate(id=3, ms_aoa_rad=1.0, ris_aod_rad=-1.0, delay_s=0.125, doppler_hz=5.0, gain=(1.0, -2.0))
    arrays = EstimateArrays(tmp_path / "out.mat")
    for number, name in enumerate(names):
        arrays.add(Estimate(subframe=number, method="ml", status="ok", paths=[path] * (number % 3)), name)
    arrays.save()
    arrays.close()
    script = """load out.mat; printf('%s\\n', file{:}, class(subframe), [reason{:}], status{4});
    printf('[%g, %g, %g, %g, %g]', subframe(4) / 2, sum(delay_s(id == 3)), imag(gain(3, 2)), size(gain))"""
    *lines, numbers = octave(script, tmp_path).split("\n")
    assert lines == [*names, "double", "", "ok"]
    assert json.loads(numbers) == [1.5, 0.375, -2, 4, 2]
    assert loadmat(tmp_path / "out.mat", squeeze_me=True)["file"].tolist() == names
