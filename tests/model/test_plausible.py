import pytest

from risflow import InputWarning
from risflow.model.plausible import doubt_settings
from risflow.simulation.channel_settings import ChannelSettings, StartBsPath

pytestmark = pytest.mark.filterwarnings("error::risflow.InputWarning")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ris_aod_range_rad": (-90, 0)}, r"^ris_aod_range_rad: \[-90, 0\] .*degrees"),
        ({"delay_range_s": (0.05, 1.0)}, "^delay_range_s: .*microseconds"),
        ({"bs_distance_m": 30_000}, "^bs_distance_m: 30000 .*mm"),
        ({"bs_paths": (StartBsPath(bs_aod_rad=1, ris_aoa_rad=1, delay_s=50),)}, r"^bs_paths\[0\]\.delay_s: 50 .*ns"),
    ],
)
def test_a_setting_in_another_unit_is_named(settings, message):
    doubt_settings(ChannelSettings())
    with pytest.raises(InputWarning, match=message):
        doubt_settings(ChannelSettings(**settings))
