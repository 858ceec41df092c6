"""Physical links with ordinary mishaps, and the error of a record against the hardware as it is.

The link is summed over its elements, symbols and subcarriers in plain NumPy, so that it shares no mistake with
risflow's model. Only a record's own prediction comes from risflow.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import risflow as rf

CARRIER_HZ, SCS_HZ, SUBCARRIERS = 30e9, 480e3, 256
WAVELENGTH_M = 299_792_458 / CARRIER_HZ
ANTENNAS, CELLS, STREAMS = 32, 256, 4
MAX_DOPPLER_HZ = 80 / 3.6 / WAVELENGTH_M

_AROUND = 2 * np.pi * np.arange(CELLS) / CELLS
_COLUMNS, _ROWS = (np.indices((16, 16)).reshape(2, -1) - 7.5) / 2
RING = 20 * np.stack([np.cos(_AROUND), np.sin(_AROUND), np.zeros(CELLS)], axis=1)
PANEL = np.stack([_COLUMNS, np.zeros(CELLS), _ROWS], axis=1)

# One end of a ray is at the RIS, and `far_rad` is its angle at the other: the BS or the vehicle.
RAY = np.dtype(
    [(name, float) for name in ("far_rad", "azimuth_rad", "elevation_rad", "distance_m", "delay_s", "doppler_hz")]
    + [("gain", complex)]
)


def _normal(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def _phases(rng, *shape):
    return np.exp(2j * np.pi * rng.random(shape))


def _power(values):
    return np.linalg.norm(values.ravel("K")) ** 2 / values.size


def _rays(rng, count, panel):
    rays = np.zeros(count, RAY)
    rays["far_rad"] = rng.uniform(0.05, np.pi - 0.05, count)
    rays["azimuth_rad"] = rng.uniform(*((-2.8, -0.35) if panel else (-np.pi / 2 + 0.05, -0.05)), count)
    rays["elevation_rad"] = rng.uniform(-0.45, 0.1, count) * panel
    rays["distance_m"] = np.exp(rng.uniform(np.log(8), np.log(100), count))
    rays["delay_s"] = rng.uniform(50e-9, 1000e-9, count)
    rays["doppler_hz"] = MAX_DOPPLER_HZ * np.cos(rng.uniform(0, 2 * np.pi, count))
    rays["gain"] = _normal(rng, count)
    return rays


def _ris_leads(rays, positions):
    azimuth, elevation, distance_m = rays["azimuth_rad"], rays["elevation_rad"], rays["distance_m"][:, None]
    towards = np.stack([np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)], 1)
    to_cells_m = np.linalg.norm((distance_m * towards)[:, None] - WAVELENGTH_M * positions, axis=2)
    return (distance_m - to_cells_m) / WAVELENGTH_M


def _line_leads(rays):
    return np.outer(np.cos(rays["far_rad"]), np.arange(ANTENNAS) / 2)


@dataclass
class World:
    """The link as it is. A mishap changes it, and the receiver is not told."""

    panel: bool
    positions: np.ndarray
    from_bs: np.ndarray
    to_vehicle: np.ndarray
    settings: dict
    direct: np.ndarray = field(default_factory=lambda: np.zeros(0, RAY))  # `azimuth_rad` is at the BS
    cells: Callable | None = None  # from the patterns that are asked for to those that are made
    bs_gains: np.ndarray | float = 1.0
    ms_gains: np.ndarray | float = 1.0
    noise_gains: np.ndarray | float = 1.0  # of each stream
    interferer_db: float = -np.inf  # against the noise

    def receive(self, link):
        """The tensor without noise, for the beams, patterns and grid of `link`."""
        k = link.pilot_offset + link.pilot_stride * np.arange(1, link.pilots + 1)
        symbols, half_slots = link.pilot_symbols.shape[1], link.ris_patterns.shape[1]
        n, t, m = np.ogrid[:symbols, :half_slots, 1 : link.slots + 1]
        time_s = link.slot_period_s * (m + (t * symbols + n + 0.5) / (symbols * half_slots) - 0.5)
        sent = (self.bs_gains * link.precoder.T).T @ link.pilot_symbols
        combiner = (self.ms_gains * link.combiner.T).T
        patterns = self.cells(link.ris_patterns) if self.cells else link.ris_patterns

        def response(leads):
            ratios = 1 + (k - SUBCARRIERS / 2) * SCS_HZ / CARRIER_HZ
            return np.exp(2j * np.pi * ratios[:, None, None] * leads) / np.sqrt(leads.shape[1])

        def turned(rays):
            return rays["gain"] * np.exp(-2j * np.pi * SCS_HZ * np.outer(k, rays["delay_s"]))

        def arrive(rays, at_bs, over_ris):
            heard = response(_line_leads(rays)) @ combiner * turned(rays)[..., None]
            motion = np.exp(2j * np.pi * np.multiply.outer(rays["doppler_hz"], time_s))
            leaving = at_bs[..., :, None, None] * over_ris[..., None, :, None] * motion
            return np.einsum("kls,klntm->nstkm", heard, leaving, optimize=True)

        at_bs = response(_line_leads(self.from_bs)) @ sent * turned(self.from_bs)[..., None]
        into, out = (response(_ris_leads(rays, self.positions)) for rays in (self.from_bs, self.to_vehicle))
        y = sum(
            arrive(self.to_vehicle, at_bs[:, [p]], (into[:, [p]] * out) @ patterns) for p in range(len(self.from_bs))
        )
        if len(self.direct):
            leads = np.outer(np.cos(self.direct["azimuth_rad"]), np.arange(ANTENNAS) / 2)
            y = y + arrive(self.direct, response(leads) @ sent, np.ones(half_slots))
        return y.reshape(-1, *y.shape[2:])

    def noise(self, link, variance, rng):
        """White at the antennas, and so coloured by the combiner."""
        symbols, *rest = link.pilot_symbols.shape[1], *link.tensor_shape[1:]
        colour = np.linalg.cholesky(link.combiner.T @ link.combiner.conj())
        noise = _normal(rng, symbols, *rest, STREAMS) @ colour.T * self.noise_gains
        beam = np.exp(1j * np.pi * np.arange(ANTENNAS) * np.cos(rng.uniform(0, np.pi))) @ link.combiner
        noise += _normal(rng, symbols, *rest, 1) * beam * np.sqrt(10 ** (self.interferer_db / 10) / _power(beam))
        return np.sqrt(variance) * np.moveaxis(noise, -1, 1).reshape(link.tensor_shape)


MISHAPS = {}
"""By name: the function that does it to a `World`, and its least and greatest size."""


def _mishap(name, least, greatest):
    def register(function):
        MISHAPS[name] = function, least, greatest
        return function

    return register


@_mishap("survey's azimuth", 0.02, 1)
def _(world, degrees, rng):
    world.settings["ris_aoa_rad"] += rng.choice([-1, 1]) * np.radians(degrees)


@_mishap("survey's elevation", 0.5, 10)
def _(world, degrees, rng):
    world.from_bs["elevation_rad"] += rng.choice([-1, 1]) * np.radians(degrees)


@_mishap("survey's distance", 1.1, 4)
def _(world, factor, rng):
    world.settings["bs_distance_m"] *= factor ** rng.choice([-1, 1])


@_mishap("dead cells", 0.01, 0.3)
def _(world, share, rng):
    alive = rng.permutation(CELLS) >= share * CELLS
    world.cells = lambda patterns: patterns * alive[:, None]


@_mishap("stuck cells", 0.01, 0.25)
def _(world, share, rng):
    # They are neighbours, as behind one failed driver.
    stuck = np.roll(np.arange(CELLS) < share * CELLS, rng.integers(CELLS))
    world.cells = lambda patterns: np.where(stuck[:, None], 1, patterns)


@_mishap("cells' phases", 2, 40)
def _(world, degrees, rng):
    gains = np.exp(1j * np.radians(degrees) * rng.standard_normal((CELLS, 1)))
    world.cells = lambda patterns: patterns * gains


@_mishap("coupling", 0.01, 0.3)
def _(world, amplitude, rng):
    gaps = np.linalg.norm(world.positions[:, None] - world.positions, axis=2)
    coupling = amplitude * _phases(rng) * ((gaps > 0) & (gaps < 0.6))
    world.cells = lambda patterns: patterns + patterns * (coupling @ patterns)


@_mishap("misplaced cells", 0.003, 0.08)
def _(world, wavelengths, rng):
    world.positions = world.positions + wavelengths * rng.standard_normal((CELLS, 3))


@_mishap("wrong radius or pitch", 2e-4, 1e-2)
def _(world, share, rng):
    world.positions = world.positions * (1 + rng.choice([-1, 1]) * share)


@_mishap("antennas", 1, 25)
def _(world, degrees, rng):
    world.bs_gains, world.ms_gains = np.exp(np.radians(degrees) * rng.standard_normal((2, ANTENNAS, 2)) @ [0.5, 1j])


@_mishap("late patterns", 0.03, 3)
def _(world, half_slots, rng):
    # Less than a half slot mixes two patterns. The range passes 1 so that a quarter are a whole one late.
    late = min(half_slots, 1)
    world.cells = lambda patterns: (1 - late) * patterns + late * np.roll(patterns, 1, axis=1)


@_mishap("wrong phase state", 3, 60)
def _(world, degrees, rng):
    # Phases fall short in proportion, and by this much at 180°.
    world.cells = lambda patterns: np.exp(1j * (np.angle(patterns) % (2 * np.pi)) * (1 - degrees / 180))


@_mishap("unmodelled elevation", 0.5, 15)
def _(world, degrees, rng):
    world.to_vehicle["elevation_rad"] = -np.radians(degrees) * rng.random(len(world.to_vehicle))
    world.settings.pop("max_elevation_rad", None)


@_mishap("clusters", 0.05, 3)
def _(world, degrees, rng):
    # Half of each path's power goes to six rays around it.
    rays, spread_rad = np.repeat(world.to_vehicle, 6), np.radians(degrees)
    spreads = {"far_rad": spread_rad, "azimuth_rad": spread_rad, "elevation_rad": spread_rad * world.panel}
    for name, spread in (spreads | {"delay_s": 2e-9 * degrees, "doppler_hz": MAX_DOPPLER_HZ * spread_rad}).items():
        rays[name] += spread * rng.standard_normal(len(rays))
    rays["gain"] *= _normal(rng, len(rays)) / np.sqrt(6)
    world.to_vehicle = np.concatenate([world.to_vehicle, rays])


@_mishap("diffuse rays", 0.003, 0.5)
def _(world, share, rng):
    rays = _rays(rng, 40, world.panel)
    rays["gain"] *= np.sqrt(share) * np.linalg.norm(world.to_vehicle["gain"]) / np.linalg.norm(rays["gain"])
    world.to_vehicle = np.concatenate([world.to_vehicle, rays])


@_mishap("BS echo", 0.003, 0.5)
def _(world, share, rng):
    echo = world.from_bs.copy()
    echo["far_rad"], echo["azimuth_rad"] = rng.uniform(0.05, np.pi / 2 - 0.05), rng.uniform(-2.8, -1.65)
    echo["delay_s"], echo["gain"] = rng.uniform(20e-9, 200e-9), np.sqrt(share) * _phases(rng)
    echo["distance_m"] += echo["delay_s"] * CARRIER_HZ * WAVELENGTH_M
    world.from_bs = np.concatenate([world.from_bs, echo])


@_mishap("direct path", 0.003, 3)
def _(world, share, rng):
    world.direct = _rays(rng, 1, False)
    world.direct["azimuth_rad"] = rng.uniform(0.05, np.pi - 0.05)
    # A random pattern passes one part in CELLS of a path's power.
    world.direct["gain"] = np.sqrt(share / CELLS) * np.linalg.norm(world.to_vehicle["gain"]) * _phases(rng)


@_mishap("noisy stream", 2, 30)
def _(world, factor, rng):
    world.noise_gains = np.where(np.arange(STREAMS) == rng.integers(STREAMS), np.sqrt(factor), 1)


@_mishap("interferer", 1, 30)
def _(world, factor, rng):
    world.interferer_db = 10 * np.log10(factor)


def _link(rng, panel, patterns, **training):
    return rf.LinkSetup(
        ris_patterns=rng.choice([-1, 1], (CELLS, patterns)) if panel else _phases(rng, CELLS, patterns),
        ris_positions_wavelengths=PANEL if panel else None,
        **{"carrier_hz": CARRIER_HZ, "scs_hz": SCS_HZ, "subcarriers": SUBCARRIERS, "physical": 1} | training,
    )


@dataclass(frozen=True)
class Scene:
    """One subframe. `link` and `settings` are what the receiver believes, and `paths` the truth before the mishap."""

    seed: int
    mishap: str
    size: float
    snr_db: float  # against the white noise alone
    y: np.ndarray
    link: rf.LinkSetup
    settings: dict
    paths: rf.Paths
    world: World

    def error_db(self, record):
        """The NMSE of what a record's paths predict for fresh beams and patterns."""
        return self.error_of_paths_db(record.to_paths())

    def error_of_paths_db(self, paths, draw=0):
        """Against all that would be received but noise, a direct path included. Each `draw` has other patterns."""
        rng = np.random.default_rng([self.seed, 2, draw])
        # Each antenna alone gives the mean over all beams. The grid is coarse, and stays within the subframe's.
        each = dict.fromkeys(("precoder", "combiner", "pilot_symbols"), np.eye(ANTENNAS))
        grid = {"pilots": 4, "pilot_stride": 8, "pilot_offset": -4, "slots": 3}
        slot_period_s = self.link.slot_period_s * (self.link.slots + 0.5) / (grid["slots"] + 0.5)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rf.InputWarning)  # so many symbols would not fit into a real slot
            fresh = _link(rng, self.world.panel, 48, slot_period_s=slot_period_s, **each, **grid)
        true = self.world.receive(fresh)
        return float(10 * np.log10(_power(rf.pilot_tensor(fresh, paths) - true) / _power(true)))


def draw(seed, mishap=None, size=None, symbols=7, **fixed):
    """A surveyed link. Unless it is named, two seeds in three have a mishap, each kind in its turn.

    `fixed` holds any of `panel`, `patterns`, `paths` and `snr_db`. With `mishap="none"` a seed gives the same link,
    paths and noise without its mishap.
    """
    rng, mishap_rng = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 1])
    drawn = {"panel": rng.random() < 0.5, "patterns": rng.integers(3, 15), "paths": rng.integers(1, 7)}
    panel, patterns, count, snr_db = (drawn | {"snr_db": rng.uniform(-10, 30)} | fixed).values()
    precoder, combiner = _phases(rng, 2, ANTENNAS, STREAMS) / np.sqrt(ANTENNAS)
    far, near = np.exp(0.5j * np.pi * (rng.integers(0, 4, (2, STREAMS, symbols)) + 0.5))
    pilot_symbols = np.sqrt(0.8) * far + np.sqrt(0.2) * near
    link = _link(rng, panel, patterns, precoder=precoder, combiner=combiner, pilot_symbols=pilot_symbols)
    bs, rays = np.zeros(1, RAY), _rays(rng, count, panel)
    bs["far_rad"], bs["azimuth_rad"] = rng.uniform(0.05, np.pi / 2 - 0.05), rng.uniform(-2.8, -1.65)
    bs["elevation_rad"], bs["distance_m"], bs["gain"] = rng.uniform(0, 0.2) * panel, rng.uniform(15, 60), 1
    bs_aod_rad, azimuth_rad, elevation_rad, distance_m, *_ = bs.item()
    settings = {"ris_aoa_rad": azimuth_rad, "bs_distance_m": distance_m}
    if panel:
        settings |= {"ris_aoa_elevation_rad": elevation_rad, "max_elevation_rad": 0.6, "ris_aod_range_rad": (-np.pi, 0)}
    paths = rf.Paths(
        **{"bs_aod_rad": bs_aod_rad, "ris_aoa_rad": azimuth_rad, "ris_aoa_elevation_rad": elevation_rad},
        **{"bs_curvature_per_m": 1 / distance_m, "ris_curvature_per_m": 1 / rays["distance_m"]},
        **{"ms_aoa_rad": rays["far_rad"], "ris_aod_rad": rays["azimuth_rad"]},
        **{"ris_elevation_rad": rays["elevation_rad"]},
        **{name: rays[name] for name in ("delay_s", "doppler_hz", "gain")},
    )
    world = World(bool(panel), PANEL if panel else RING, bs, rays.copy(), settings)
    mishap = mishap or (list(MISHAPS)[(seed - seed // 3 - 1) % len(MISHAPS)] if seed % 3 else "none")
    if mishap != "none":
        befall, least, greatest = MISHAPS[mishap]
        size = size or least * (greatest / least) ** mishap_rng.random()
        befall(world, size, mishap_rng)
    signal = world.receive(link)
    y = signal + world.noise(link, _power(signal) * 10 ** (-snr_db / 10), rng)
    return Scene(seed, mishap, size or 0.0, float(snr_db), y.astype(np.complex64), link, settings, paths, world)


def scenes(count, first_seed=0, **options):
    """Those of consecutive seeds. Tune on one range of seeds, and report another."""
    return (draw(seed, **options) for seed in range(first_seed, first_seed + count))
