import pytest

from risflow.estimation.ml.track.schedule import Schedule
from risflow.estimation.priors import CHECK_EVERY, SEARCH_EVERY, SEARCH_INCOME


def searched(schedule, *, changed, share=1.0):
    effort = schedule.effort()
    effort.spent = share * effort.limit
    schedule.searched(effort, changed=changed)


def subframes_until(schedule, name, **counted):
    count = 0
    while not getattr(schedule, name):
        schedule.count(**counted)
        count += 1
    return count


def test_a_stream_spends_no_more_on_searches_than_it_earns():
    schedule, spent = Schedule(whole := 20 * SEARCH_INCOME), 0.0
    for _ in range(1000):
        schedule.count()
        if schedule.can_search:
            spent += schedule.effort().limit
            searched(schedule, changed=True)
    assert 1000 * SEARCH_INCOME - whole < spent <= 1000 * SEARCH_INCOME + 2 * whole


def test_searches_in_vain_come_ever_more_seldom_until_one_succeeds():
    schedule, waits = Schedule(10 * SEARCH_INCOME), []
    for in_vain in (False, False, *[True] * 10, False):
        effort = schedule.effort()
        effort.spent = effort.limit
        schedule.searched(effort, changed=True, in_vain=in_vain)
        waits.append(subframes_until(schedule, "can_search"))
    assert waits[2:] == pytest.approx([10, 20, 30, 40, 50, 60, 70, 80, 80, 80, 10], abs=2)


def test_new_training_is_worth_a_search():
    schedule = Schedule(20 * SEARCH_INCOME)
    while schedule.can_search:
        searched(schedule, changed=True)
    assert subframes_until(schedule, "can_search", new_training=True) == 1


def test_searches_that_change_nothing_grow_rare():
    schedule, waits = Schedule(SEARCH_INCOME), []
    for changed in (True, *[False] * 6, True):
        searched(schedule, changed=changed, share=0.1)
        waits.append(subframes_until(schedule, "search_is_due"))
    assert (waits[0], waits[-2], waits[-1]) == (CHECK_EVERY, SEARCH_EVERY, CHECK_EVERY)
    assert waits[:-1] == sorted(waits[:-1])
