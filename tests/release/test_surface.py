"""Today's names, blocks and commands are a superset of each release's."""

import numpy as np

import risflow as rf

from . import internals, surface
from .values import every_entry

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def assert_entries_kept(new, old, where, may_be_unset=lambda name: False):
    for name, was in old.items():
        assert name in new, f"{where}: {name} is gone"
        now = new[name]
        assert was["required"] or not now["required"], f"{where}: {name} has become required"
        for key in was.keys() - {"required"}:
            widened = key == "kind" and not was[key].startswith("VAR") and now[key] == "POSITIONAL_OR_KEYWORD"
            unset = key == "default" and may_be_unset(name) and now.get(key, ...) is None
            assert widened or unset or now.get(key, ...) == was[key], f"{where}: the {key} of {name} has changed"
    assert not [name for name in new if name not in old and new[name]["required"]], f"{where}: new and required"


def assert_arguments_kept(new, old, where, *, estimator=False):
    """The estimator's angle ranges may default to None, which tries the release's range first."""
    assert_entries_kept(new, old, where, lambda name: estimator and name.endswith("_range_rad"))
    was, now = ([name for name, each in side.items() if each["kind"] in POSITIONAL] for side in (old, new))
    assert now[: len(was)] == was, f"{where}: the order has changed"


def assert_name_kept(new, old, name):
    if "arguments" in old:
        assert_arguments_kept(new["arguments"], old["arguments"], name, estimator=name == "EstimatorSettings")
    for key in old.keys() & {"bases", "attributes", "methods"}:
        assert not set(old[key]) - set(new[key]), f"{name}: {key} are gone"
    for method, arguments in old.get("methods", {}).items():
        assert_arguments_kept(new["methods"][method], arguments, f"{name}.{method}")


@every_entry("surface.json", "names")
def test_name(name, old):
    assert name in rf.__all__
    assert_name_kept(surface.describe_name(getattr(rf, name)), old, name)


@every_entry("surface.json", "messages")
def test_message_type(name, old):
    assert_name_kept(surface.describe_class(surface.message_types()[name]), old, name)


@every_entry("surface.json", "blocks")
def test_block(name, old):
    new = surface.describe_block(internals.block_types()[name])
    assert_arguments_kept(new["parameters"], old["parameters"], name, estimator=name == "estimator")
    for side in ("inputs", "outputs"):
        assert_entries_kept(new[side], old[side], f"{name} {side}")
        assert not old[side] or next(iter(new[side])) == next(iter(old[side])), "an edge takes the first port"


@every_entry("surface.json", "commands")
def test_command(name, old):
    new = surface.describe_command(internals.commands()[name])
    assert_entries_kept(new["flags"], old["flags"], name)
    assert_entries_kept(dict(enumerate(new["arguments"])), dict(enumerate(old["arguments"])), f"{name} arguments")


def test_attributes_of_instances():
    harness = rf.Harness(internals.block_types()["source"])
    harness.finish()
    link = rf.LinkSettings().draw(np.random.default_rng(0))
    for instance, names in (
        (harness, "block emitted descriptions metrics"),
        (harness.block, "params context counters"),
        (rf.make_estimator("4dstdce"), "settings method"),
        (link, "precoder combiner pilot_symbols ris_patterns"),
    ):
        assert not [name for name in names.split() if not hasattr(instance, name)]
