import dask.array as da
import pytest
from dask.utils import key_split
from distributed import get_task_stream

from dcglasso_dask import DCGroupLasso


def events_since(client, count):
    return [(event["stage"], event["status"]) for _, event in client.get_events("dcglasso")[count:]]


def test_tasks_spans_and_events_follow_the_algorithm(client, cluster, arrays):
    X, y = arrays
    before = len(client.get_events("dcglasso"))
    with get_task_stream(client) as stream:
        DCGroupLasso(n_shards=3).fit(da.from_array(X, chunks=(200, -1)), y)

    steps = ["local-fit", "vote", "refit", "average"]
    names = [key_split(task["key"]) for task in stream.data]
    assert list(dict.fromkeys(name for name in names if name in steps)) == steps
    assert names.count("local-fit") == names.count("refit") == 3

    spans = cluster.scheduler.extensions["spans"].spans_search_by_name
    events = events_since(client, before)
    for stage, expected in [("local fits and vote", steps[:2]), ("refit and average", steps[2:])]:
        assert set(expected) <= {group.prefix.name for group in spans[stage,][-1].groups}
        assert events[events.index((stage, "started")) + 1] == (stage, "finished")


def test_a_failed_stage_is_logged(client, arrays):
    X, y = arrays
    unreadable = da.from_array(X, chunks=(200, -1)).map_blocks(lambda _: 1 / 0, meta=X[:0])
    before = len(client.get_events("dcglasso"))
    with pytest.raises(ZeroDivisionError):
        DCGroupLasso(n_shards=2).fit(unreadable, y)
    assert events_since(client, before)[-1] == ("local fits and vote", "failed")
