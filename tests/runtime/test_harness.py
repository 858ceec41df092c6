import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from risflow import Context, Harness, InputError, Join
from toy_blocks import Add, Count, Keep, Number, Pass


def number(value):
    return Number(value, np.full(2, value))


def test_what_a_block_emits_is_a_copy():
    emitted = Harness(Count, {"size": 5000}).produce(3)
    assert [set(message.array) for message in emitted] == [{0}, {1}, {2}]


def test_each_input_goes_to_its_method():
    harness = Harness(Add)
    assert harness.feed(number(2)) == []
    assert [message.value for message in harness.feed(number(3), port="back")] == [5]
    with pytest.raises(InputError, match="did you mean 'back'"):
        harness.feed(number(1), port="bakc")


def test_parameters_are_checked_and_metrics_kept():
    with pytest.raises(InputError, match="did you mean 'hold'"):
        Harness(Keep, {"hlod": True})
    (harness := Harness(Keep)).run([number(4), number(5)])
    assert harness.metrics["values"] == [4, 5]


def test_a_block_is_closed_when_its_start_fails():
    closed = []

    class Closing(Pass):
        def close(self):
            closed.append(self)

    with pytest.raises(OSError, match="no such device"):
        Harness(Closing, {"fault": "start"})
    assert len(closed) == 1


def test_a_seed_depends_on_the_run_and_the_name():
    seeds = [Context(name, seed).seed for name, seed in (("a", 0), ("a", 1), ("b", 0), ("a", 0))]
    assert (len(set(seeds)), seeds[0]) == (3, seeds[3])


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 20)).map(sorted), st.sets(st.integers(0, 20)).map(sorted), st.randoms())
def test_a_join_gives_the_same_pairs_however_its_streams_interleave(leads, partners, rng):
    join, pairs, expected = Join(), [], [(key, key if key in partners else None) for key in leads]
    streams = [(join.lead, list(leads)), (join.partner, list(partners))]
    while left := [stream for stream in streams if stream[1]]:
        add, keys = rng.choice(left)
        pairs += add(key := keys.pop(0), key)
    assert pairs + join.flush() == expected


def test_a_join_holds_a_bounded_number():
    join = Join(capacity=2)
    assert [join.lead(key, key) for key in range(3)] == [[], [], [(0, None)]]
