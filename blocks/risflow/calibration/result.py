"""What a calibration gives."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from risflow.formats.output import check_writable, replacing
from risflow.model.gains import ElementGains
from risflow.model.gains_file import write_gains
from risflow.model.link import LinkSetup
from risflow.model.response import BandResponse

ARRAY_NAMES = {"ris_gains": "the RIS's cells", "bs_gains": "the BS's antennas", "ms_gains": "the vehicle's antennas"}

_DETERMINED_DB = -27.0  # a twentieth of the variance that a gain has before any capture is seen


class Round(NamedTuple):
    """The fits of all subframes with one set of gains."""

    misfit_db: float  # the median of what the paths leave along the arrays' axes, noise included, against the paths
    subframes: int  # that had paths


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """The learnt `gains`, and how far they can be trusted.

    `rounds` starts with the gains as they were given and ends with these. `errors_db` has the expected mean square
    error of each array's gains, apart from what paths can mimic; None for an array that has nothing else.
    `response` has the receiver's `filter_gains` at `filter_offsets_hz` and its `skews_s`; None if it shows neither.
    """

    gains: ElementGains
    rounds: tuple[Round, ...]
    errors_db: dict[str, float | None]
    link: LinkSetup  # of the first subframe, for the elements' positions
    response: BandResponse | None = None

    @property
    def improvement_db(self) -> float:
        """By how much the gains lower the misfit of the captures."""
        return self.rounds[0].misfit_db - self.rounds[-1].misfit_db

    @property
    def undetermined(self) -> list[str]:
        """The names of the gains that the captures do not settle."""
        return [key for key, error_db in self.errors_db.items() if error_db is not None and error_db > _DETERMINED_DB]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file that the estimator's `calibration` takes.

        Args:
            path: Its name, which should end in .npz.
        """
        check_writable(target := Path(path).expanduser())
        with replacing(target) as file:
            write_gains(file, self.gains, self.response)

    def draw(self, path: str | os.PathLike[str]) -> None:
        """Write a figure of the gains.

        Args:
            path: Its name, whose suffix gives the format: .png, .pdf or .svg.
        """
        from risflow.calibration.figure import draw_gains

        draw_gains(self, Path(path).expanduser())
