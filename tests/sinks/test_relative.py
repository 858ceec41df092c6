from dataclasses import replace

import numpy as np
import pytest

from risflow import LinkSettings, Scenario, cascade_nmse
from risflow.model.packed import pack, unpack
from risflow.sinks.relative import aligned_rows


def test_only_what_all_paths_have_in_common_is_set_right():
    link = LinkSettings(physical=1).draw(rng := np.random.default_rng(0))
    truth = Scenario().draw(link, rng)
    found = replace(truth, delay_s=truth.delay_s - 7e-8, doppler_hz=truth.doppler_hz + 900, gain=truth.gain * (3 - 4j))
    np.testing.assert_allclose(aligned_rows(link, pack(truth), pack(found)), pack(truth), rtol=1e-6)
    # The weakest path, turned by half a circle, leaves what no common factor can mend.
    shares = np.abs(truth.gain) ** 2 / np.sum(np.abs(truth.gain) ** 2)
    turned = replace(found, gain=np.where(shares == shares.min(), -found.gain, found.gain))
    nmse = cascade_nmse(link, truth, unpack(aligned_rows(link, pack(truth), pack(turned))), pilot_band=True)
    assert nmse == pytest.approx(1 - (1 - 2 * shares.min()) ** 2, rel=0.05)
