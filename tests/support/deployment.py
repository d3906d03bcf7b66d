"""One name's topics on a broker, with the events sent to them and the scores that must come."""

from tests.support.commands import run_program, write_events
from tests.support.driver import stream
from tests.support.forking import ForkedWorker
from tests.support.topics import by_key, produce_events, read, unique_name

DETECTOR = "--detector=predictive-check"  # the quickest to load


class Deployment:
    def __init__(self, broker, directory):
        self.broker, self.name, self._directory = broker, unique_name(), directory
        self.changelog, self.events, self._windows = f"{self.name}-state-changelog", [], 0

    def worker(self, label="worker", *flags, kind=ForkedWorker, **options):
        flags = (DETECTOR, "--partitions=1", *flags)
        return kind(self.broker, self.name, self._directory / label, *flags, **options)

    def send(self, windows=20, keys="abc"):
        events = stream(windows, keys, seed=self._windows, odd_every=17, first=self._windows)
        produce_events(self.broker, self.name, events)
        self.events += events
        self._windows += windows

    def scores(self):
        """Once every event sent has one."""
        return read(self.broker, f"{self.name}.scores", at_least=len(self.events))

    def check(self):
        """The scores are those of an undisturbed run."""
        path = write_events(self._directory / "events.jsonl", self.events)
        assert by_key(self.scores()) == by_key(run_program("score", path, DETECTOR).json_lines())
