"""The metadata of a SigMF recording, as far as risflow reads or writes it. docs/sigmf.md defines the extension."""

from pathlib import PurePath
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta, field

from risflow.errors import InputError
from risflow.formats.assumptions import tell_defaults
from risflow.formats.capture_keys import COMPENSATION_KEY, MATRICES, PREFIX_KEY, SCALARS
from risflow.inputs.naming import prefixed
from risflow.inputs.text import check_version, decode_text
from risflow.model.link import POSITIONS, LinkSetup

META_SUFFIX, DATA_SUFFIX = ".sigmf-meta", ".sigmf-data"
EXTENSION_VERSION = 1
LOST_LABEL = "lost"

_NUMBERS = (*SCALARS, COMPENSATION_KEY, "pilots", "slots", "relative")
_LISTS = (*POSITIONS, PREFIX_KEY, "frequencies_hz")

Count = Annotated[int, Meta(ge=0, le=2**53)]
Extensions = list[dict[str, Any]] | dict[str, Any]  # before SigMF 1.0, each name with "optional" or its version


class Matrix(msgspec.Struct):
    """Rows of the real and of the imaginary part."""

    real: list[list[float]]
    imag: list[list[float]]


class Link(msgspec.Struct, omit_defaults=True, forbid_unknown_fields=True):
    """The keys of a capture, with K and M in place of Y."""

    F: Matrix
    W: Matrix
    X: Matrix
    Xi: Matrix
    pilots: float
    slots: float
    carrier_hz: float | None = None
    scs_hz: float | None = None
    subcarriers: float | None = None
    ris_radius_wavelengths: float | None = None
    slot_period_s: float | None = None
    pilot_stride: float | None = None
    pilot_offset: float = 0
    physical: float = 0
    redraw_seed: float | None = None
    ris_positions_wavelengths: list[list[float]] | None = None
    bs_positions_wavelengths: list[list[float]] | None = None
    ms_positions_wavelengths: list[list[float]] | None = None
    cyclic_prefix_samples: float | list[float] | None = None
    relative: bool = False
    frequencies_hz: list[float] | None = None
    phase_compensation_hz: float | None = None

    @classmethod
    def of(cls, link: LinkSetup) -> "Link":
        values = {key: getattr(link, key) for key in _NUMBERS}
        values |= {key: np.asarray(value).tolist() for key in _LISTS if (value := getattr(link, key)) is not None}
        for key, name in MATRICES.items():
            values[key] = Matrix(getattr(link, name).real.tolist(), getattr(link, name).imag.tolist())
        return cls(**values)

    def setup(self, tuned_hz: float | None = None) -> LinkSetup:
        """`tuned_hz` is the carrier unless this names one."""
        values = {key: value for key in (*_NUMBERS, *_LISTS) if (value := getattr(self, key)) is not None}
        if tuned_hz:
            values.setdefault("carrier_hz", tuned_hz)
        for key, name in MATRICES.items():
            parts = getattr(self, key)
            if len(parts.real) != len(parts.imag) or len({len(row) for row in parts.real + parts.imag}) != 1:
                raise InputError(f"{key}: expected real and imag as matrices of one shape")
            values[name] = np.array(parts.real) + 1j * np.array(parts.imag)
        tell_defaults(link := LinkSetup(**values), values)
        return link


class Global(msgspec.Struct, omit_defaults=True, kw_only=True):
    """The `global` object."""

    datatype: str = field(name="core:datatype")
    version: str = field(name="core:version", default="")
    sample_rate: float | None = field(name="core:sample_rate", default=None)
    channels: Count = field(name="core:num_channels", default=1)
    offset: Count = field(name="core:offset", default=0)
    trailing_bytes: Count = field(name="core:trailing_bytes", default=0)
    dataset: str | None = field(name="core:dataset", default=None)
    sha512: str | None = field(name="core:sha512", default=None)
    recorder: str | None = field(name="core:recorder", default=None)
    description: str | None = field(name="core:description", default=None)
    extensions: Extensions = field(name="core:extensions", default_factory=list)
    subframes: Count | None = field(name="risflow:subframes", default=None)
    link: Link | None = field(name="risflow:link", default=None)
    link_file: str | None = field(name="risflow:link_file", default=None)
    patterns_file: str | None = field(name="risflow:patterns_file", default=None)


class Segment(msgspec.Struct, omit_defaults=True, kw_only=True):
    """An entry of `captures`: consecutive subframes. Without risflow's keys, it counts on from the one before."""

    start: Count = field(name="core:sample_start")
    frequency_hz: float | None = field(name="core:frequency", default=None)
    global_index: Annotated[int, Meta(ge=0)] | None = field(name="core:global_index", default=None)
    datetime: Any = field(name="core:datetime", default=None)
    header_bytes: Count = field(name="core:header_bytes", default=0)
    subframe: Count | None = field(name="risflow:subframe", default=None)
    first_slot: Count | None = field(name="risflow:first_slot", default=None)
    hop_slots: Count | None = field(name="risflow:hop_slots", default=None)


class Annotation(msgspec.Struct, omit_defaults=True, kw_only=True, gc=False):
    """An entry of `annotations`."""

    start: Count = field(name="core:sample_start")
    count: Count | None = field(name="core:sample_count", default=None)
    label: str = field(name="core:label", default="")
    lost: bool = field(name="risflow:lost", default=False)


class Metadata(msgspec.Struct):
    """A .sigmf-meta file."""

    info: Global = field(name="global")
    captures: list[Segment] = []
    annotations: list[Annotation] = []

    def own_link(self) -> LinkSetup | None:
        """The set-up of a recording of pilots."""
        tuned_hz = next((each.frequency_hz for each in self.captures if each.frequency_hz is not None), None)
        with prefixed("risflow:link"):
            return None if self.info.link is None else self.info.link.setup(tuned_hz)


class _Extensions(msgspec.Struct):
    listed: Extensions = field(name="core:extensions", default_factory=list)


class _Outline(msgspec.Struct):
    extensions: _Extensions = field(name="global")


def parse_metadata(data: bytes) -> Metadata:
    """The content of a .sigmf-meta file."""
    text = decode_text(data, "the metadata", fallback="cp1252")
    try:
        # The extensions first: a later version, or one that must be understood, may have changed the rest.
        if isinstance(listed := msgspec.json.decode(text, type=_Outline).extensions.listed, dict):
            listed = [
                {"name": name, "optional": need == "optional", "version": 1 if need == "optional" else need}
                for name, need in listed.items()
            ]
        for extension in listed:
            if (name := str(extension.get("name"))) == "risflow":
                major = str(extension.get("version")).lstrip("v").partition(".")[0]
                check_version(int(major) if major.isdecimal() else major, EXTENSION_VERSION, "the risflow extension")
            elif str(extension.get("optional")).lower() in ("false", "0"):
                raise InputError(f"core:extensions: {name[:80]!r} is not optional, and risflow does not know it")
        meta = msgspec.json.decode(text, type=Metadata, strict=False)
    except msgspec.ValidationError as error:
        raise InputError(f"the metadata is not as expected: {error}") from None
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"the metadata is cut short or not valid JSON: {error}") from None
    for key, file in (("core:dataset", meta.info.dataset), ("risflow:link_file", meta.info.link_file)):
        if file is not None and PurePath(file).name != file:
            raise InputError(f"{key}: expected the name of a file in this directory, got {file!r}")
    return meta


def recording_files(name: str) -> tuple[str, str]:
    """The metadata file and the data file, from either one's name or their common one. Other dots are kept."""
    for suffix in (META_SUFFIX, DATA_SUFFIX):
        if name.lower().endswith(suffix):
            spell = str.upper if name[-len(suffix) :].isupper() else str.lower
            return name[: -len(suffix)] + spell(META_SUFFIX), name[: -len(suffix)] + spell(DATA_SUFFIX)
    return name + META_SUFFIX, name + DATA_SUFFIX
