"""`risflow calibrate`: the gains of the cells and antennas, from ordinary captures."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

from risflow.cli.options import Assignments, Captures, LinkFile
from risflow.formats.captures import refuse_to_overwrite
from risflow.formats.output import check_writable
from risflow.inputs.run_files import note_output
from risflow.runtime.log import tell

if TYPE_CHECKING:
    from risflow.calibration.result import Calibration
    from risflow.calibration.rounds import Progress


def command(
    files: Captures,
    out: Annotated[str, typer.Option(metavar="GAINS.npz", help="Where to write the gains.")],
    assignments: Assignments = None,
    figure: Annotated[
        str | None, typer.Option(metavar="FILE", help="Where to draw the gains. [default: GAINS.png]")
    ] = None,
    link: LinkFile = None,
    max_subframes: Annotated[
        int, typer.Option(metavar="N", min=1, help="Of more subframes, take this many at even steps.")
    ] = 256,
) -> None:
    """Learn the gains of the RIS's cells and of the antennas from captures whose paths are unknown.

    The captures should differ in their paths, beams and patterns. Apply the result with --set calibration=GAINS.npz.
    """
    from risflow.calibration.figure import check_figure_path
    from risflow.calibration.rounds import calibrate_with
    from risflow.cli.estimating import estimator_parameters

    settings = estimator_parameters(assignments)[0].settings(Path)
    check_writable(gains_path := Path(out).expanduser())
    check_figure_path(figure_path := Path(figure).expanduser() if figure else gains_path.with_suffix(".png"))
    note_output(gains_path, "--out")
    note_output(figure_path, "--figure")
    refuse_to_overwrite(gains_path)
    with _showing() as show:
        calibration = calibrate_with(files, settings, max_subframes, show, link)
    calibration.save(gains_path)
    calibration.draw(figure_path)
    print(*_report(calibration), f"wrote {gains_path} and {figure_path}", sep="\n")


@contextmanager
def _showing() -> Iterator[Callable[["Progress"], None]]:
    """A line for each round, and on a terminal a bar for the one under way."""
    from rich.console import Console
    from rich.progress import Progress as Bar

    tell("calibrating; the first run compiles the kernels")
    with Bar(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        task = bar.add_task("fitting")

        def show(progress: "Progress") -> None:
            bar.update(task, completed=progress.done, total=progress.total)
            if last := progress.outcome:
                tell(f"round {progress.round}: misfit {last.misfit_db:.1f} dB; subframes with paths: {last.subframes}")

        yield show


def _report(calibration: "Calibration") -> Iterator[str]:
    first, last = calibration.rounds[0], calibration.rounds[-1]
    change = f"improved the fit by {gain_db:.1f} dB" if (gain_db := calibration.improvement_db) > 0 else "did not help"
    yield f"The gains {change}: the misfit went from {first.misfit_db:.1f} to {last.misfit_db:.1f} dB."
    if calibration.undetermined:
        yield "Some gains are not determined, so other captures will not be fitted as well as these."
    for key, gains in calibration.gains._asdict().items():
        if (error_db := calibration.errors_db[key]) is not None:
            yield (
                f"{key}: {len(gains)} elements, off by {np.angle(gains, deg=True).std():.1f}° and "
                f"{100 * np.abs(gains).std():.1f}%; expected error {error_db:.0f} dB"
                + ", not determined"
                * (key in calibration.undetermined)
            )
    if (response := calibration.response) is not None:
        yield (
            f"receiver: a filter of {response.ripple_db:.1f} dB over the pilots, and a skew of "
            f"{np.ptp(response.skews_s) * 1e9:.2f} ns between the streams"
        )
