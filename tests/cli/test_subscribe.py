from risflow.cli.subscribe import _one_line
from risflow.model.record import Estimate, PathEstimate


def test_a_line_leaves_out_a_doppler_that_is_not_known():
    path = PathEstimate(id=0, ms_aoa_rad=None, ris_aod_rad=1.0, delay_s=2e-7, doppler_hz=None, gain=(0.0, 0.1))
    assert _one_line(Estimate(status="ok", paths=[path])).endswith("1 path  strongest: 200.00 ns, -20.0 dB")
