"""A short fault run, and proof that its verifier can fail."""

import pytest

from tests.chaos.brokers import running_brokers
from tests.chaos.faults import FAULTS, schedule
from tests.chaos.trial import Trial
from tests.chaos.verifier import Comparison

SMALL = {"rate": 300, "partitions": 2, "detector": "predictive-check"}


@pytest.mark.timeout(900)
def test_a_short_run_loses_and_repeats_nothing(tmp_path):
    faults = ["kill before commit", "pause before add_offsets", "broker kill", "kill before apply"]
    trial = Trial(1, faults, rate=300, workers=2, partitions=4)
    with running_brokers(tmp_path, 1) as brokers:
        comparison = trial.run(brokers[0].address, tmp_path, brokers)
    assert comparison.is_clean, comparison
    assert min(comparison.expected.values()) > 20
    assert [name for name, pause in trial.pauses if pause > 0] == faults


@pytest.mark.timeout(600)
def test_scoring_goes_on_while_one_of_three_brokers_is_away(tmp_path):
    trial = Trial(1, ["broker away"], workers=1, outage=0, replicas=3, **SMALL | {"partitions": 3})
    with running_brokers(tmp_path, 3) as brokers:
        comparison = trial.run(brokers[0].address, tmp_path, brokers)
    assert comparison.is_clean, comparison
    assert min(comparison.expected.values()) > 10


@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    ("flaw", "fault", "workers", "finding"),
    [
        ("no_fencing", "pause before begin", 2, "repeated"),
        ("outputs_before_offsets", "kill before add_offsets", 1, "repeated"),
        ("store_before_commit", "kill before commit", 1, "different"),
    ],
)
def test_the_verifier_catches_a_broken_worker(broker, tmp_path, flaw, fault, workers, finding):
    comparison = Trial(1, [fault], workers=workers, flaw=flaw, **SMALL).run(broker, tmp_path)
    assert getattr(comparison, finding) > 0, comparison


@pytest.mark.parametrize(
    ("seen", "counts"),
    [
        ("a1 b1 a2", (0, 0, 0)),
        ("b1 a1 a2", (0, 0, 0)),
        ("a1 b1", (1, 0, 0)),
        ("a1 b1 a2 a1", (0, 1, 0)),
        ("a2 b1 a1", (0, 0, 1)),
        ("a1 b1 a2!", (0, 0, 1)),
        ("a1 b1 a2 c1", (0, 0, 1)),
    ],
)
def test_the_verdict_counts_what_is_lost_repeated_and_different(seen, counts):
    def messages(text):
        return [(word[:2], word[0], word) for word in text.split()]

    comparison = Comparison()
    comparison.compare("scores", messages("a1 b1 a2"), messages(seen))
    assert (comparison.lost, comparison.repeated, comparison.different) == counts


def test_a_schedule_is_fixed_by_its_seed_and_has_every_fault():
    assert schedule(1, 50) == schedule(1, 50) != schedule(2, 50)
    assert set(schedule(1, len(FAULTS))) == set(FAULTS)
