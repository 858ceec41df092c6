"""The whole method in slow, plain NumPy, to be read and changed. It shares no code with `ml` or its kernels.

    y = Σ γ·a(θ) + a random part around each path + a dense part + background + noise

All but θ is linear and Gaussian, so one number, the evidence, weighs any two accounts of a tensor. In reading order:

    responses.py     a(θ), its derivatives, and the ranges of θ
    observation.py   the BS's vector over the symbols, and the noise on the spare ones
    covariance.py    the random terms, the evidence, and the variances that raise it
    refine.py        θ and γ for a given covariance
    order.py         add, drop, split and move paths while the evidence rises
    posterior.py     error bars, the channel for new patterns, and the expected error
    method.py        the stages in order, as the method `risflow.estimation.ml.reference:Reference`

It serves small links with a surveyed BS, one path from it, and a symbol to spare; others are refused. It leaves out
tracking, lost samples, common phases, and any spectrum of the dense part, which is flat. The background holds still
and is sent by the BS. A random part needs a path to mark its place. The search keeps to the settings' ranges, set or
not. Two paths take about two seconds, and ten take minutes, so keep `max_paths` low on a diffuse channel.
"""

from risflow.estimation.ml.reference.method import Reference, infer
from risflow.estimation.ml.reference.refine import plain_fit

__all__ = ["Reference", "infer", "plain_fit"]
