"""Warnings for a file that leaves physical constants or the arrays' shapes to their defaults."""

import re
from collections.abc import Collection, Iterable, Mapping

from risflow.errors import warn
from risflow.formats.stored import Variable
from risflow.model.link import POSITIONS, LinkSetup

_CONSTANTS = ("carrier_hz", "scs_hz", "subcarriers", "ris_radius_wavelengths")
# Most files leave these out on purpose. Their defaults are news only beside a variable that may be meant for them.
_OTHER_NAMES = {
    "slot_period_s": r"slot.*(period|dur|time|len)|(period|dur|time).*slot|^t_?(slot|s)?(_[mu]?s)?$",
    "pilot_stride": r"stride|pilot.*(spac|step|interv)|^comb(_|$)",
    "pilot_offset": r"pilot.*(offs|start)|(first|offs).*pilot",
    "physical": r"physical",
}
_ENDS = dict(zip(POSITIONS, ("ris|irs|cell", "bs|tx|gnb", "ms|rx|ue|veh"), strict=True))
_MOST_LISTED = 20


def tell_defaults(link: LinkSetup, given: Collection[str], unused: Mapping[str, float] | None = None) -> None:
    """Name each default that `link` took, with its value.

    `given` holds the keys that the file has, and `unused` the names and values of its other scalars.
    """
    unused, settled = unused or {}, set(given)
    if link.ris_positions_wavelengths is not None:
        settled.add("ris_radius_wavelengths")
    if link.cyclic_prefix_samples is not None:
        settled.add("slot_period_s")
    if link.pilots == link.slots == 1 and not link.physical:  # neither a delay nor a Doppler can be seen
        settled |= {"scs_hz", "slot_period_s"}
    names = [label.rpartition(".")[2].lower() for label in unused]
    taken = [key for key in _CONSTANTS if key not in settled]
    doubted = [key for key, other in _OTHER_NAMES.items() if any(re.search(other, name) for name in names)]
    taken += [key for key in _OTHER_NAMES if key not in settled and (key in doubted or (taken and "slot" in key))]
    if not taken:
        return
    text = (
        f"assumed {', '.join(f'{key} = {_spell(getattr(link, key))}' for key in taken)}, which the file does not give"
    )
    if unused:
        listed = [f"{label} = {_spell(value)}" for label, value in unused.items()]
        text += f"; its unused scalars are {', '.join(listed[:_MOST_LISTED])}" + ", ..." * (len(listed) > _MOST_LISTED)
    warn(text)


def doubt_other_positions(link: LinkSetup, unused: Iterable[Variable]) -> None:
    """Warn of a table that looks like an array's positions under another name, where the default shape was taken."""
    for variable in unused:
        for key, matrix in POSITIONS.items():
            fits = sorted(variable.shape) == sorted((len(getattr(link, matrix)), 3))
            name = variable.label.lower()
            if (
                fits
                and getattr(link, key) is None
                and re.search(_ENDS[key], name)
                and re.search("pos|xyz|coord|loc", name)
            ):
                shape = "ring" if key.startswith("ris") else "half-wavelength line"
                warn(f"assumed a {shape}; {variable.label} is not used, as positions stand under {key}")


def _spell(value: float) -> str:
    for power in (9, 6):
        if abs(value) >= 10**power:
            return f"{value / 10**power:.6g}e{power}"
    return f"{value:.6g}"
