from types import SimpleNamespace

from risflow.estimation.ml.schedule import Schedule

COSTS = SimpleNamespace(easy=2.0, table=0.0, limit=60.0)


def test_searches_that_keep_ending_lost_come_half_as_often_until_one_succeeds():
    schedule, waits = Schedule(COSTS), []
    for lost in (*[True] * 6, False, True, True):
        waits.append(0)
        while not schedule.can_search:
            schedule.count()
            waits[-1] += 1
        schedule.grant(effort := SimpleNamespace(spent=0.0, limit=COSTS.limit))
        schedule.searched(SimpleNamespace(spent=effort.limit), changed=True, lost=lost)
    # Two are saved up at the start. A whole one then costs 20 incomes, and a short one 12.
    assert waits == [0, 0, 20, 40, 40, 40, 40, 12, 20]
