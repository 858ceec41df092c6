"""Seeded mutations of valid inputs: each is accepted, or refused in the way that its parser promises."""

import random
import re

import pytest

from fuzz_targets import TARGETS

NUMBERS = [
    b"0",
    b"-1",
    b"inf",
    b"nan",
    b"1e308",
    b"1e-320",
    b"9" * 25,
    b"true",
    b'""',
    b"[]",
    b"{}",
    b"[[1]]",
    b"65537",
]


def mutate(data, rng):
    start = rng.randrange(len(data) + 1)
    end = start + rng.choice([0, 1, 1, 1, 2, 4, 30])
    numbers = list(re.finditer(rb"(?<=[ ,;\[])-?\d[\d.e-]*", data))
    match rng.randrange(5):
        case 0:
            return data[:start] + data[end:]
        case 1:
            return data[:start] + data[start:end] + data[start:]
        case 2 if numbers:
            number = rng.choice(numbers)
            return data[: number.start()] + rng.choice(NUMBERS) + data[number.end() :]
        case 3:
            return data[:start] + b"\xff" * (end - start) + data[end:]
    return data[:start] + rng.randbytes(end - start) + data[end:]


# A crash inside the HDF5 library would take the whole run with it, so that target is left to tools/fuzz.
MUTATIONS = {"flowgraph": 300, "npz": 100, "matlab": 150, "sigmf": 150, "path-table": 1000, "matlab-hdf5": 0}
MUTATIONS |= dict.fromkeys(("raw-sigmf", "collection", "meta-sink", "wav", "headerless"), 40)
MUTATIONS |= {"gr-raw": 300, "estimates": 300}


@pytest.mark.parametrize("name", [name for name in TARGETS if MUTATIONS.get(name) != 0])
def test_a_mutated_input_is_accepted_or_refused_cleanly(name):
    target, rng = TARGETS[name], random.Random(0)
    seeds = target.seeds()
    assert all(map(target, seeds))
    outcomes = set()
    for _ in range(MUTATIONS.get(name, 2000)):
        data = rng.choice(seeds)
        for _ in range(rng.choice([1, 1, 2, 5])):
            data = mutate(data, rng)
        outcomes.add(target(data))
    assert outcomes == {True, False}
