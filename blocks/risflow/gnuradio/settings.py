"""What both ends of a gr-zeromq stream have to agree on."""

from typing import Annotated, Literal

from msgspec import Meta

from risflow.errors import InputError
from risflow.runtime import Parameters

LOST_KEY = "risflow_lost"  # a tag beside a subframe's own: start, stop, start, ... of its lost samples

Endpoint = Annotated[str, Meta(min_length=1, description="tcp://HOST:PORT or ipc://PATH")]
Bind = Annotated[bool, Meta(description="Listen at the endpoint; if false, connect to it")]
WaitForPeer = Annotated[bool, Meta(description="Hold the source until GNU Radio has connected")]
SendingSocket = Annotated[
    Literal["push", "pub"], Meta(description="push waits for a slow reader; pub drops, and counts it")
]


class StreamSettings(Parameters, frozen=True, kw_only=True):
    pass_tags: Annotated[bool, Meta(description="As Pass Tags in GNU Radio's block")] = True
    vlen: Annotated[int, Meta(ge=1, le=2**24, description="As Vector Length there: complex64 samples an item")] = 1
    key: Annotated[str, Meta(description="PUB/SUB: as Filter Key there")] = ""
    tag_key: Annotated[
        str, Meta(min_length=1, max_length=255, description="The key of the tag on a subframe's first item")
    ] = "subframe"

    def check_subframe(self, samples: int) -> None:
        """Refuse a subframe that is not whole items."""
        if samples % self.vlen:
            raise InputError(f"vlen: expected a divisor of a subframe's {samples} samples, got {self.vlen}")
