import os

import numpy as np
import pytest

from risflow.runtime.transport.pool import Pools, PoolWriter, make_pool
from risflow.runtime.transport.wire import WireError

pytestmark = pytest.mark.skipif(not hasattr(os, "memfd_create"), reason="this system has no unnamed shared memory")

DATA = np.arange(5000.0)


@pytest.fixture
def descriptors():
    made = {0: make_pool(), 1: make_pool()}
    yield made
    for descriptor in made.values():
        os.close(descriptor)


def receive(pools, place):
    return np.ndarray(DATA.shape, DATA.dtype, pools.take(place))


def test_a_slot_is_used_again_only_when_the_last_view_has_gone(descriptors):
    writer = PoolWriter(Pools(descriptors), 0, most=1, resends=False)
    array = receive(Pools(descriptors), writer.put(DATA, 0, False)[1])
    views = [array.reshape(50, 100).T[3].view(np.int64), memoryview(array[1:])]
    del array
    while views:
        assert writer.put(-DATA, 0, False) is None
        views.pop()
    assert writer.put(-DATA, 0, False) is not None


def test_an_array_that_is_handed_on_is_not_copied_and_holds_its_slot(descriptors):
    first, middle = PoolWriter(Pools(descriptors), 0, 1, False), Pools(descriptors)
    lent = np.ndarray(DATA.shape, DATA.dtype, first.allocate(DATA.nbytes))
    lent[:] = DATA
    passing = receive(middle, first.put(lent, 0, True)[1])
    arrived = receive(Pools(descriptors), PoolWriter(middle, 1, 1, False).put(passing.reshape(2, -1), 0, True)[1])
    assert os.fstat(descriptors[1]).st_size == 0
    del lent, passing
    assert first.allocate(DATA.nbytes) is None
    np.testing.assert_array_equal(arrived, DATA)
    del arrived
    assert first.allocate(DATA.nbytes) is not None


@pytest.mark.parametrize(
    "view", [lambda array: array[::-1], lambda array: array.reshape(2, -1).T, lambda array: array[1:]]
)
def test_a_part_or_another_order_of_an_array_is_copied(descriptors, view):
    middle = Pools(descriptors)
    passing = receive(middle, PoolWriter(Pools(descriptors), 0, 1, False).put(DATA, 0, False)[1])
    place = PoolWriter(middle, 1, 1, False).put(view(passing), 0, True)[1]
    assert Pools(descriptors).take(place).tobytes() == view(DATA).tobytes()


def test_the_slots_of_a_dead_reader_come_back_unless_they_are_to_be_sent_again(descriptors):
    writer = PoolWriter(Pools(descriptors), 0, most=3, resends=True)
    done, _unfinished, others = (writer.put(DATA, reader, False)[0] for reader in (0, 0, 1))
    done.pinned = others.pinned = False
    writer.reclaim(0)
    assert writer.put(DATA, 0, False)[0] is done
    assert writer.put(DATA, 0, False) is None


@pytest.mark.parametrize("place", [(7, 0, 1, 10), (0, 2**40, 1, 10), (0, 3, 1, 10), (0, 0, 8, 10), (0, 0, 1, -5)])
def test_a_place_that_does_not_exist_is_malformed(descriptors, place):
    PoolWriter(Pools(descriptors), 0, 1, False).put(DATA, 0, False)
    with pytest.raises(WireError):
        Pools(descriptors).take(place)
