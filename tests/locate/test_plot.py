import msgspec
import numpy as np
import pytest
from matplotlib import pyplot

from risflow import InputError, Position, Scatterer, plot_position

SURVEY = {"ris_position_m": (0, 0, 5), "bs_position_m": (-20, -25, 5)}
FOUND = Position(
    status="ok",
    path_id=0,
    position_m=(30, -9, 1.5),
    position_covariance_m2=((4, 0, 0), (0, 1, 0), (0, 0, 0)),
    heading_rad=0.5,
    scatterers=[Scatterer(path_id=2, position_m=(12, 8, 3), kind="wall")],
    **SURVEY,
)
LOST = Position(subframe=1, status="no_line_of_sight", **SURVEY)


@pytest.fixture(autouse=True)
def no_window():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.mark.parametrize("records", [FOUND, [FOUND, LOST], msgspec.to_builtins(FOUND)])
def test_the_last_position_is_drawn_with_its_paths_ellipse_and_heading(records):
    (axes,) = plot_position(records, truth_m=(31, -9, 1.5)).axes
    lines = [line.get_xydata().tolist() for line in axes.lines]
    for expected in ([[0, 0], [30, -9]], [[0, 0], [12, 8], [30, -9]], [[12, 8]], [[31, -9]]):
        assert expected in lines
    assert np.ptp(axes.patches[0].get_xy(), axis=0) == pytest.approx([4 * 2.448, 2 * 2.448], rel=1e-3)
    assert np.arctan2(axes.collections[0].V, axes.collections[0].U) == pytest.approx(0.5)


def test_a_record_without_a_position_shows_the_survey_and_what_is_no_record_is_refused():
    assert [line.get_label() for line in plot_position(LOST).axes[0].lines] == ["BS", "RIS"]
    for bad in ([], 5, [{"status": "ok"}]):
        with pytest.raises(InputError, match="positions"):
            plot_position(bad)
