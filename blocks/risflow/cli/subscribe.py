"""``risflow subscribe``."""

import json
import math
import sys
from collections.abc import Iterator
from itertools import islice
from typing import Annotated

import msgspec
import typer
from typer import Option

from risflow.errors import printable
from risflow.model.record import Estimate
from risflow.runtime.log import tell
from risflow.subscriber import Subscriber


def command(
    endpoint: Annotated[str, typer.Argument(metavar="ENDPOINT", help="What the run was given as --publish.")],
    count: Annotated[int | None, Option(metavar="N", min=1, max=sys.maxsize, help="Stop after N messages.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print each record as a line of JSON.")] = False,
    topic: Annotated[
        str, Option(metavar="NAME", help="Print this topic, such as position or one of your own, as JSON.")
    ] = "estimate",
    timeout_s: Annotated[
        float | None, Option("--timeout", metavar="SECONDS", min=0, help="Fail after this long without a message.")
    ] = None,
    key: Annotated[str | None, Option(metavar="FILE.key_secret", help="Your secret key.")] = None,
    server_key: Annotated[str | None, Option(metavar="FILE.key", help="The publisher's public key.")] = None,
) -> None:
    """Print the estimates that a flowgraph publishes, until its stream ends. It waits for the flowgraph to start."""
    on_request, printed = topic in ("stats", "ris"), False
    with Subscriber(endpoint, key=key, server_key=server_key, timeout_s=timeout_s, stats=on_request) as subscriber:
        tell(f"listening to {endpoint}")
        try:
            for line in islice(_lines(subscriber, topic, as_json), count):
                print(line, flush=True)
                printed = True
        except KeyboardInterrupt:
            pass
        finally:
            if subscriber.malformed:
                tell(f"warning: {subscriber.malformed} malformed messages were dropped")
        if subscriber.missed:
            what = "estimates" if topic == "estimate" else "messages"
            tell(f"warning: {subscriber.missed} {what} were published before this joined, or while it lagged")
        elif subscriber.ended and not printed and topic != "estimate":
            tell(f"warning: nothing came under the topic {topic!r}")


def _lines(subscriber: Subscriber, topic: str, as_json: bool) -> Iterator[str]:
    if topic == "estimate":
        for estimate, text in subscriber.records():
            yield msgspec.json.format(text, indent=-1).decode() if as_json else _one_line(estimate)
        return
    for text in subscriber.texts(topic):
        try:
            # In ASCII, so that a terminal obeys nothing in a message's text.
            yield json.dumps(json.loads(text), separators=(",", ":"), allow_nan=False)
        except (ValueError, RecursionError):
            subscriber.malformed += 1


def _one_line(estimate: Estimate) -> str:
    words = [f"subframe {estimate.subframe}", printable(estimate.method), estimate.status]
    if estimate.snr_db is not None:
        words.append(f"SNR {estimate.snr_db:.1f} dB")
    words.append(f"{len(estimate.paths)} path{'s' * (len(estimate.paths) != 1)}")
    for path in estimate.paths[:1]:
        gain_db = 20 * math.log10(max(math.hypot(path.gain[0], path.gain[1] or 0.0), 1e-30))
        doppler = "" if path.doppler_hz is None else f"{path.doppler_hz:.1f} Hz, "
        delay = "" if path.delay_s is None else f"{path.delay_s * 1e9:.2f} ns, "
        words.append(f"strongest: {delay}{doppler}{gain_db:.1f} dB")
    return "  ".join(words)
