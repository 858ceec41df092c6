"""The seeded computations whose results are in v1/numbers.json."""

import dataclasses

import numpy as np

import risflow as rf

METHODS = ("ml", "dlr4dtd", "4dstdce", "cp-als-qr")


def subframe():
    rng = np.random.default_rng(7)
    link = rf.LinkSettings().draw(rng)
    paths = rf.Scenario().draw(link, rng)
    return link, paths, rf.simulate(link, paths, 20.0, rng)


def model():
    link, paths, y = subframe()
    noise_variance = rf.noise_variance_at(link, paths, 20.0)
    near = dataclasses.replace(paths, delay_s=paths.delay_s + 1e-10, ris_aod_rad=paths.ris_aod_rad + 1e-3)
    return {
        "link": link,
        "paths": paths,
        "pilot_tensor": rf.pilot_tensor(link, paths),
        "simulate": y,
        "noise_variance_at": noise_variance,
        "cascade_channel": rf.cascade_channel(link, paths, subcarrier=200, slot=12),
        "cramer_rao_bound": rf.cramer_rao_bound(link, paths, noise_variance).variances,
        "cascade_nmse": [rf.cascade_nmse(link, paths, near), rf.cascade_nmse(link, paths, near, pilot_band=True)],
    }
