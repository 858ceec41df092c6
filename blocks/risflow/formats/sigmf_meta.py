"""The metadata of a SigMF recording, as far as risflow reads or writes it. docs/sigmf.md defines the extension."""

from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta, field

from risflow.errors import InputError
from risflow.formats.capture_keys import MATRICES, PREFIX_KEY, SCALARS
from risflow.model.link import POSITIONS, LinkSetup

META_SUFFIX, DATA_SUFFIX = ".sigmf-meta", ".sigmf-data"
EXTENSION_VERSION = 1
LOST_LABEL = "lost"

_LISTS = (*POSITIONS, PREFIX_KEY)

Count = Annotated[int, Meta(ge=0, le=2**53)]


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

    @classmethod
    def of(cls, link: LinkSetup) -> "Link":
        values = {key: getattr(link, key) for key in (*SCALARS, "pilots", "slots")}
        values |= {key: np.asarray(value).tolist() for key in _LISTS if (value := getattr(link, key)) is not None}
        for key, name in MATRICES.items():
            values[key] = Matrix(getattr(link, name).real.tolist(), getattr(link, name).imag.tolist())
        return cls(**values)

    def setup(self) -> LinkSetup:
        values = {
            key: value for key in (*SCALARS, *_LISTS, "pilots", "slots") if (value := getattr(self, key)) is not None
        }
        for key, name in MATRICES.items():
            parts = getattr(self, key)
            if len(parts.real) != len(parts.imag) or len({len(row) for row in parts.real + parts.imag}) != 1:
                raise InputError(f"{key}: expected real and imag as matrices of one shape")
            values[name] = np.array(parts.real) + 1j * np.array(parts.imag)
        return LinkSetup(**values)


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
    extensions: list[dict[str, Any]] = field(name="core:extensions", default_factory=list)
    subframes: Count | None = field(name="risflow:subframes", default=None)
    link: Link | None = field(name="risflow:link", default=None)


class Segment(msgspec.Struct, omit_defaults=True, kw_only=True):
    """An entry of `captures`: consecutive subframes. Without risflow's keys, it counts on from the one before."""

    start: Count = field(name="core:sample_start")
    frequency_hz: float | None = field(name="core:frequency", default=None)
    header_bytes: Count = field(name="core:header_bytes", default=0)
    subframe: Count | None = field(name="risflow:subframe", default=None)
    first_slot: Count | None = field(name="risflow:first_slot", default=None)
    hop_slots: Count | None = field(name="risflow:hop_slots", default=None)


class Annotation(msgspec.Struct, omit_defaults=True, kw_only=True, gc=False):
    """An entry of `annotations`."""

    start: Count = field(name="core:sample_start")
    count: Count = field(name="core:sample_count", default=0)
    label: str = field(name="core:label", default="")
    lost: bool = field(name="risflow:lost", default=False)


class Metadata(msgspec.Struct):
    """A .sigmf-meta file."""

    info: Global = field(name="global")
    captures: list[Segment] = []
    annotations: list[Annotation] = []


def recording_files(name: str) -> tuple[str, str]:
    """The metadata file and the data file, from either one's name or their common one. Other dots are kept."""
    for suffix in (META_SUFFIX, DATA_SUFFIX):
        if name.lower().endswith(suffix):
            spell = str.upper if name[-len(suffix) :].isupper() else str.lower
            return name[: -len(suffix)] + spell(META_SUFFIX), name[: -len(suffix)] + spell(DATA_SUFFIX)
    return name + META_SUFFIX, name + DATA_SUFFIX
