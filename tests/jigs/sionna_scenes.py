"""Traces with the real Sionna RT into the current directory. It is a program, as an unfit LLVM aborts the process."""

import json
import re
import warnings
from pathlib import Path

import numpy as np

import risflow

page = (Path(__file__).parents[2] / "docs" / "sionna.md").read_text(encoding="utf-8")
example = {}
exec(re.search(r"```py\n(.*?)```", page, re.DOTALL)[1], example)
street, vehicle, solver, trace = (example[name] for name in ("street", "vehicle", "solver", "trace"))
convert, said = risflow.path_table_from_sionna, {}


def refusal(*arguments, **more):
    try:
        convert(*arguments, **more)
    except risflow.InputError as error:
        return str(error)


def solve(**more):
    return solver(street, max_depth=2, refraction=False, samples_per_src=20_000, **more)


def response(paths):
    """(receivers, 9 times 125 µs apart, 256 subcarriers from 1)."""
    frequencies_hz = np.arange(1, 257) * 480e3
    return paths.cfr(frequencies_hz, 8e3, 9, normalize_delays=False, out_type="numpy").reshape(-1, 9, 256)


first = trace(0.0)
convert(first, out="strongest.csv", max_paths=2)
said["no times"] = refusal([first, first])
said["no paths"] = refusal([first.tau], [0])

# The same route at once, with one more place that lies under the ground.
vehicle.position = example["start_m"].tolist()
places_m = [example["start_m"] + example["velocity_mps"] * time_s for time_s in (0.5, 0.9)] + [np.array([0, 0, -5.0])]
for number, place_m in enumerate(places_m):
    street.add(example["Receiver"](f"place-{number}", position=place_m.tolist(), velocity=[16.7, 0, 0]))
together = solve()
convert(together, [0, 0.5, 0.9, 1.0], out="together.csv")
convert(together, receiver=2, out="chosen.csv")
said["which receiver"] = refusal(together)
said["blocked"] = refusal(together, receiver=3)
np.savez("responses.npz", first=response(first)[0], chosen=response(together)[2], padded=together.tau.numpy())
for number in range(len(places_m)):
    street.remove(f"place-{number}")


def reloaded(time_s):
    """The earlier scenes are kept, so this one's objects get other handles."""
    scenes.append(anew := example["load_scene"](example["scene"].simple_street_canyon))
    anew.frequency, anew.tx_array, anew.rx_array = street.frequency, street.tx_array, street.rx_array
    place_m = (example["start_m"] + example["velocity_mps"] * time_s).tolist()
    anew.add(example["Transmitter"]("ris", position=[-45.0, 7.5, 5.0]))
    anew.add(example["Receiver"]("vehicle", position=place_m, velocity=[16.7, 0, 0]))
    return solver(anew, max_depth=2, refraction=False, samples_per_src=20_000)


scenes = []
convert(map(reloaded, [0, 0.5, 0.9]), [0, 0.5, 0.9], out="reloaded.csv")
said["sets of handles"] = len({frozenset(thing.object_id for thing in each.objects.values()) for each in scenes})

vehicle.velocity = [0, 0, 0]
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always", risflow.InputWarning)
    convert([trace(0.0), trace(0.1)], [0, 0.1])
said["no velocity"] = " ".join(str(each.message) for each in caught)
street.rx_array = example["PlanarArray"](num_rows=1, num_cols=2, pattern="iso", polarization="V")
said["antennas"] = refusal(solve())
Path("said.json").write_text(json.dumps(said))
