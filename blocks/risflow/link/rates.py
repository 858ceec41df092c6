"""The bits that two NOMA users could take from a steered subframe, with Gaussian codes and successive cancellation."""

from collections.abc import Sequence

import numpy as np

from risflow.kernels.serving import mean_bits


def equalised_snr(received: np.ndarray, channel: np.ndarray, sent: np.ndarray) -> np.ndarray:
    """The SNR of each resource element to a receiver that believes in `channel`; `sent` has unit mean power.

    All of `received` that this channel does not explain is noise. The channel counts only as far as it agrees with what
    was received, so one that is unrelated or turned by a quarter gives 0.
    """
    expected = channel * sent
    if not (agreement := _power(received, expected)) > 0:
        return np.zeros(channel.shape, np.float32)
    scale = agreement / _power(expected, expected)
    left = received - scale * expected
    return snr(scale * channel, _power(left, left))


def snr(channel: np.ndarray, noise_variance: float) -> np.ndarray:
    """Of each resource element. Without noise it is not finite."""
    with np.errstate(all="ignore"):
        return np.square(np.abs(channel) / np.float32(noise_variance**0.5))


def noma_bits(snrs: Sequence[np.ndarray], power_share: float) -> np.ndarray:
    """[far, near], the mean over each user's resource elements.

    Both users decode the far one's data, with the near one's as noise, so the worse of the two sets that rate.
    """
    flat = [np.asarray(each, np.float32).ravel() for each in snrs]
    both, weak = ([mean_bits(each, share) for each in flat] for share in (1.0, 1.0 - power_share))
    return np.array([np.min([all_of - near for all_of, near in zip(both, weak, strict=True)]), weak[1]])


def _power(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.vdot(b, a).real) / a.size
