"""Scenes for the locator, from distances alone: streets for a simulated link, and rooms as a sounder lists them.

Nothing here comes from `risflow.locate`, so that an error in its geometry cannot cancel.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

import risflow as rf
from risflow.model.record import PathStd

C_MPS = 299_792_458.0
LINK = rf.LinkSettings(physical=1, half_slots=28, symbols=2, slot_period_s=125e-6)
ANTENNA_HEIGHT_M = 1.5
CELLS_OFF_RAD = math.radians(10)
# A hall, a corridor, an L, a T, and a room with no parallel walls.
ROOMS = (
    [(0, 0), (16, 0), (16, 10), (0, 10)],
    [(0, 0), (24, 0), (24, 4), (0, 4)],
    [(0, 0), (18, 0), (18, 8), (11, 8), (11, 13), (0, 13)],
    [(0, 0), (20, 0), (20, 7), (14, 7), (14, 11), (6, 11), (6, 7), (0, 7)],
    [(0, 0), (15, -2), (18, 7), (9, 12), (-1, 8)],
)


class Scene(NamedTuple):
    """An estimate, what the locator may be told beside it, and the truth."""

    estimate: rf.Estimate
    link: rf.LinkSetup | None
    settings: dict
    position_m: np.ndarray
    heading_rad: float
    clock_offset_s: float
    scatterers_m: np.ndarray  # where paths bounce once: points first, then walls and the ground
    has_los: bool


class Street(NamedTuple):
    """A channel with its truth. Path 0 is the line of sight, and path n goes by `scatterers_m[n - 1]`."""

    link: rf.LinkSetup
    paths: rf.Paths
    estimator: dict
    settings: dict
    position_m: np.ndarray
    heading_rad: float
    clock_offset_s: float
    scatterers_m: np.ndarray
    has_los: bool

    def estimated(self, rng, snr_db=20.0, cell_phase_error_rad=0.0):
        """The scene with `ml`'s record of one subframe."""
        hardware = rf.Impairments(cell_phase_error_rad=cell_phase_error_rad, hardware_seed=int(rng.integers(2**31)))
        y = hardware.simulate(self.link, self.paths, snr_db, rng)
        estimate = rf.make_estimator(**self.estimator).estimate(y, self.link)
        return Scene(estimate, *(getattr(self, name) for name in Scene._fields[1:]))


def street(rng, points=3, los=True, walls=0, ground=False, link=LINK):
    """A RIS on a pole, a BS across from it, and a vehicle that drives along its array. There are at most two walls."""
    turn_rad, origin_m = rng.uniform(-math.pi, math.pi), np.append(rng.uniform(-100, 100, 2), 0)
    cos, sin = math.cos(turn_rad), math.sin(turn_rad)

    def surveyed(place_m):  # the street runs along x, with the RIS over the origin and the rest at y > 0
        return np.reshape(place_m, (-1, 3)) @ [[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]] + origin_m

    def away(low_m, high_m, *others):
        while True:
            place_m = rng.uniform(low_m, high_m)
            if all(math.dist(place_m[:2], other_m[:2]) > least_m for other_m, least_m in others):
                return place_m

    ris_m = np.array([0, 0, rng.uniform(4, 7)])
    bs_m = away([-35, 5, 5], [35, 30, 12], (ris_m, 20))
    vehicle_m = away([-45, 4, ANTENNA_HEIGHT_M], [45, 18, ANTENNA_HEIGHT_M], (ris_m, 10))
    bounces_m = [away([-45, 1, 0.5], [45, 24, 9], (ris_m, 10), (vehicle_m, 4)) for _ in range(points)]
    centres_m = list(bounces_m)  # of the waves, as the RIS sees them
    side_street_m = math.copysign(rng.uniform(50, 60), vehicle_m[0])
    for axis, at_m in [(1, rng.uniform(25, 30)), (0, side_street_m)][:walls] + [(2, 0.0)] * ground:
        image_m = vehicle_m.copy()
        image_m[axis] = 2 * at_m - vehicle_m[axis]
        centres_m.append(image_m)
        bounces_m.append(ris_m + (image_m - ris_m) * (at_m - ris_m[axis]) / (image_m[axis] - ris_m[axis]))
    (ris_m, bs_m, vehicle_m), bounces_m, centres_m = map(surveyed, ([ris_m, bs_m, vehicle_m], bounces_m, centres_m))

    link, heading_rad, clock_offset_s = link.draw(rng), rng.uniform(-math.pi, math.pi), rng.uniform(-1e-6, 1e-6)
    leaving_m, arriving_m = np.vstack([vehicle_m, centres_m]) - ris_m, np.vstack([ris_m, bounces_m]) - vehicle_m
    last_m, centre_m = np.linalg.norm(arriving_m, axis=1), np.linalg.norm(leaving_m, axis=1)
    length_m = last_m + np.append(0, np.linalg.norm(bounces_m - ris_m, axis=1))
    cosines = arriving_m @ [math.cos(heading_rad), math.sin(heading_rad), 0] / last_m
    strengths = np.append(1, rng.uniform(0.3, 0.8, len(bounces_m)))
    (x, y, z), bs_distance_m = bs_m - ris_m, math.dist(bs_m, ris_m)
    survey = {"ris_aoa_rad": math.atan2(y, x), "ris_aoa_elevation_rad": math.asin(z / bs_distance_m)}
    paths = rf.Paths(
        **survey,
        bs_aod_rad=math.acos(-x / bs_distance_m),
        bs_curvature_per_m=1 / bs_distance_m,
        ms_aoa_rad=np.arccos(cosines),
        ris_aod_rad=np.arctan2(leaving_m[:, 1], leaving_m[:, 0]),
        ris_elevation_rad=link.ris_array.seen_elevation(np.arcsin(leaving_m[:, 2] / centre_m)),
        ris_curvature_per_m=1 / centre_m,
        delay_s=((bs_distance_m + length_m) / C_MPS + clock_offset_s) % link.delay_limit_s,
        doppler_hz=cosines * rng.uniform(5, 22) * link.carrier_hz / C_MPS + rng.uniform(-1000, 1000),
        gain=strengths * length_m[0] / length_m * np.exp(2j * np.pi * rng.random(len(length_m))),
    )
    estimator = survey | {
        "bs_distance_m": bs_distance_m,
        "bs_aod_range_rad": (max(paths.bs_aod_rad - 0.05, 0), paths.bs_aod_rad + 0.05),  # two symbols cannot find it
        "ms_aoa_range_rad": (0, math.pi),
        "ris_aod_range_rad": (turn_rad, turn_rad + math.pi),
        "max_elevation_rad": 0.75,
    }
    paths, settings = paths.take(np.arange(not los, len(paths))), _survey(bs_m, ris_m)
    return Street(link, paths, estimator, settings, vehicle_m, heading_rad, clock_offset_s, bounces_m, los)


def _survey(bs_m, ris_m):
    places = {"bs_position_m": tuple(map(float, bs_m)), "ris_position_m": tuple(map(float, ris_m))}
    return places | {"antenna_height_m": ANTENNA_HEIGHT_M}


def indoor(rng):
    """A sounder's 4 to 11 strongest paths in a plane. Its transmitter stands for both the BS and the RIS.

    Places are complex numbers here. A ninth of the scenes have no line of sight, behind a corner or a person.
    """
    has_los, turn = rng.random() > 1 / 9, np.exp(2j * np.pi * rng.random())
    routes = []
    while len(routes) < 4 or (has_los and len(routes[0]) > 2):
        corners = np.array(ROOMS[rng.integers(len(ROOMS))]) @ [1, 1j] * rng.uniform(0.8, 1.3) * turn
        walls = list(zip(corners, np.roll(corners, -1), strict=True))
        sender, receiver, *pillars = _spots(rng, walls, 2 + rng.integers(2, 6))
        routes = [route for route in _routes(sender, receiver, pillars, walls) if has_los or len(route) > 2]
    lengths_m = np.array([np.abs(np.diff(route)).sum() for route in routes])
    # Each bounce costs 6 dB, and beams and materials spread the strengths by 4 dB.
    levels_db = np.array([rng.normal(-6 * (len(route) - 2), 4) for route in routes]) - 20 * np.log10(lengths_m)
    kept = sorted(range(len(routes)), key=lambda n: (len(routes[n]) > 2, -levels_db[n]))[: rng.integers(4, 12)]
    heading_rad, clock_offset_s = rng.uniform(-math.pi, math.pi), rng.uniform(-100e-9, 100e-9)
    aod_std_rad, aoa_std_rad = np.radians(rng.uniform(2, 3, 2)).tolist()
    std = PathStd(ris_aod_rad=aod_std_rad, ms_aoa_rad=aoa_std_rad, delay_s=0.1 / C_MPS)

    def azimuth_rad(step, off_rad):
        return float(np.angle(step * np.exp(1j * off_rad)))

    paths = [
        rf.PathEstimate(
            id=number,
            ris_aod_rad=azimuth_rad(routes[n][1] - sender, rng.normal(0, aod_std_rad)),
            ms_aoa_rad=azimuth_rad(routes[n][-2] - receiver, rng.normal(-heading_rad, aoa_std_rad)),
            delay_s=float(rng.normal(lengths_m[n] / C_MPS + clock_offset_s, std.delay_s)),
            doppler_hz=None,
            gain=(float(10 ** (levels_db[n] / 20)), 0.0),
            std=std,
        )
        for number, n in enumerate(sorted(kept, key=lambda n: -levels_db[n]))
    ]
    places = [sender, receiver, *(routes[n][1] for n in kept if len(routes[n]) == 3)]
    sender_m, receiver_m, *bounces_m = np.array([(each.real, each.imag, ANTENNA_HEIGHT_M) for each in places])
    estimate, settings = rf.Estimate(status="ok", paths=paths), _survey(sender_m, sender_m)
    truth = receiver_m, heading_rad, clock_offset_s, np.reshape(bounces_m, (-1, 3)), bool(has_los)
    return Scene(estimate, None, settings | {"ms_aoa_is_azimuth": True}, *truth)


def _spots(rng, walls, count):
    """Places in the room, 0.5 m from its walls and 1.5 m from each other."""
    spots = []
    while len(spots) < count:
        spot = complex(*rng.uniform(-32, 32, 2))
        inside = abs(sum(np.angle((end - spot) / (start - spot)) for start, end in walls)) > math.pi
        if inside and all(abs(spot - each) > 1.5 for each in spots):
            nearest = (a + (b - a) * np.clip(((spot - a) / (b - a)).real, 0, 1) for a, b in walls)
            spots += [spot] * all(abs(spot - each) > 0.5 for each in nearest)
    return spots


def _crossing(start, end, wall):
    """Where a leg passes through a wall, between its own ends, or None."""
    a, b = ((each - wall[0]) / (wall[1] - wall[0]) for each in (start, end))
    if a.imag * b.imag >= 0 or min(abs(a.imag), abs(b.imag)) < 1e-9:
        return None
    along = (a + (b - a) * a.imag / (a.imag - b.imag)).real
    return wall[0] + along * (wall[1] - wall[0]) if 0 < along < 1 else None


def _mirrored(start, end, mirrors):
    """The corners of the path by these walls in turn, by the image method, or None."""
    if not mirrors:
        return [start, end]
    a, b = mirrors[-1]
    before = _mirrored(start, a + (b - a) * ((end - a) / (b - a)).conjugate(), mirrors[:-1])
    bounce = before and _crossing(*before[-2:], mirrors[-1])
    return None if bounce is None else [*before[:-1], bounce, end]


def _routes(sender, receiver, pillars, walls):
    """Every open path of up to two bounces, the line of sight first."""
    routes = [[sender, receiver], *([sender, pillar, receiver] for pillar in pillars)]
    routes += [_mirrored(sender, receiver, each) for n in (1, 2) for each in itertools.permutations(walls, n)]
    for pillar, wall in itertools.product(pillars, walls):
        first, last = _mirrored(sender, pillar, [wall]), _mirrored(pillar, receiver, [wall])
        routes += [first and [*first, receiver], last and [sender, *last]]
    return [
        route
        for route in filter(None, routes)
        if all(_crossing(*leg, wall) is None for leg in itertools.pairwise(route) for wall in walls)
    ]
