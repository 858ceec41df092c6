"""`risflow locate`: one position record for each stored estimate record, as JSON Lines."""

import sys
from typing import TYPE_CHECKING, Annotated, Any

import msgspec
import typer

from risflow.errors import InputError, about, warn
from risflow.formats.captures import read_link
from risflow.formats.estimate_lines import read_estimates
from risflow.inputs.parameters import convert, parse_assignment
from risflow.inputs.run_files import note_input, note_output
from risflow.model.record import PathStd

if TYPE_CHECKING:
    from risflow.locate.location import LocatorSettings

_LINK_HELP = (
    "The link set-up of the estimates: a link file, a capture or a recording. Without it no delay wraps, Dopplers are "
    "not used, and an elevation above 0 is taken as below the RIS."
)
_SURVEY_HINTS = {
    "ris_position_m": "where the RIS is, or a sounder's transmitter",
    "bs_position_m": "where the BS is. A sounder has none: give its transmitter's place again, or "
    "clock_offset_s=unknown",
}


def command(
    file: Annotated[
        str, typer.Argument(metavar="ESTIMATES.jsonl", help="Estimate records, one a line; - for standard input.")
    ],
    link: Annotated[str | None, typer.Option(metavar="SETUP", help=_LINK_HELP)] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="PARAM=VALUE", help="A parameter of the locator; see `risflow blocks locator`."),
    ] = None,
) -> None:
    """Locate the vehicle and the scatterers, and print one JSON record for each estimate.

    It reads what `estimate` prints, what `run --out` writes, and a channel sounder's lists of paths. Give the survey
    as --set 'ris_position_m=[x,y,z]' --set 'bs_position_m=[x,y,z]', and --set clock_offset_s=unknown for a receiver
    with a clock of its own.
    """
    from risflow.locate.location import Locator

    note_output("/dev/stdout")
    note_input("/dev/stdin" if file == "-" else file)
    settings, setup = _settings(assignments or []), None if link is None else read_link(link)
    locator = Locator(settings, setup)
    with about("standard input" if file == "-" else file):
        for estimate, capture, follows in read_estimates(file):
            if not follows:
                locator = Locator(settings, setup)
            if settings.clock_offset_s == "unknown" and any(path.std == PathStd() for path in estimate.paths):
                warn("paths.std: a path without it counts as not measured; give the errors of its angles and delay")
            record = msgspec.structs.asdict(locator.locate(estimate))
            sys.stdout.buffer.write(msgspec.json.encode({"file": capture} | record if capture else record) + b"\n")
            sys.stdout.buffer.flush()


def _settings(assignments: list[str]) -> "LocatorSettings":
    from risflow.locate.location import LocatorSettings

    table: dict[str, Any] = {key.removeprefix("locator."): value for key, value in map(parse_assignment, assignments)}
    if table.get("clock_offset_s") == "unknown" and "ris_position_m" in table:
        table.setdefault("bs_position_m", table["ris_position_m"])  # the first leg then counts as clock
    # With the survey filled in, so that a misspelt key is named before a missing one.
    settings = convert(dict.fromkeys(_SURVEY_HINTS, (0, 0, 0)) | table, LocatorSettings)
    for key, hint in _SURVEY_HINTS.items():
        if key not in table:
            raise InputError(f"{key}: the survey is missing; add --set '{key}=[x,y,z]' in metres, for {hint}")
    return settings
