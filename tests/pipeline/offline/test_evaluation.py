from rfsstream import Monitor
from rfsstream.pipeline.offline.evaluation import Totals
from tests.support.driver import stream


def test_only_keys_that_are_still_warming_up_are_named():
    totals = Totals()
    totals.add(Monitor().observe_many([*stream(2, ["new"]), *stream(30, ["old"])]), [])
    named = [line.split()[1] for line in totals.lines([0.01]) if "still warming up" in line]
    assert named == ["'new'"]
