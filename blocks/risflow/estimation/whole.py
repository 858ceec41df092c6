"""The whole channel behind a record."""

import msgspec

from risflow.errors import InputError
from risflow.estimation.base import Estimator
from risflow.estimation.measurement import Measurement
from risflow.estimation.ml.dense import channel_of
from risflow.model.channel import Channel
from risflow.model.record import Estimate


def estimated_channel(estimator: Estimator, record: Estimate, measurement: Measurement | None = None) -> Channel:
    """That of the estimator's last record, which may be of a compressed measurement."""
    if record.status == "invalid":
        raise InputError(f"Y: there is no channel to be had of these samples ({record.reason})")
    findings = estimator._findings()
    channel = channel_of(findings if measurement is None else measurement.informed(findings))
    return msgspec.structs.replace(channel, subframe=record.subframe, time_s=record.time_s)
