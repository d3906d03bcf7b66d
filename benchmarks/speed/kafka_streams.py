"""The Kafka Streams jobs of peers/StreamsJob.java, as contenders. Compiling them needs a JDK."""

import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from benchmarks.speed.contenders import Transactional
from benchmarks.speed.events import WARM_UP, Stream
from benchmarks.speed.figures import format_number
from benchmarks.speed.rig import BenchmarkError
from rfsstream.local.java import OLDEST_JAVA, cached_jars, find_java, parse_jars

_SOURCE = Path(__file__).with_name("peers") / "StreamsJob.java"
_JAVA_OPTIONS = (
    "-XX:+UseSerialGC",  # the collector that takes the least CPU time
    "-Xms1g",
    "-Xmx4g",
    "-XX:+ExitOnOutOfMemoryError",
    "-XX:-UsePerfData",
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
)
_STEADY_BURSTS, _STEADY_GAIN, _MOST_BURSTS = 3, 0.03, 40


def is_steady(costs: Sequence[float]) -> bool:
    """Whether the last few costs have all failed to improve on the best before them."""
    before, latest = costs[:-_STEADY_BURSTS], costs[-_STEADY_BURSTS:]
    return bool(before) and min(latest) > (1 - _STEADY_GAIN) * min(before)


@cache
def _class_path(directory: Path) -> str:
    if not (javac := shutil.which("javac")):
        raise BenchmarkError(f"the Kafka Streams jobs need a JDK, {OLDEST_JAVA} or later")
    jars = cached_jars(parse_jars(_SOURCE.with_name("streams-jars.txt").read_text()))
    class_path = os.pathsep.join(map(str, [directory, *jars]))
    options = ["--release", str(OLDEST_JAVA), "-cp", class_path, "-d", str(directory)]
    subprocess.run([javac, *options, _SOURCE], check=True)
    return class_path


class StreamsCopy(Transactional):
    kind = "copy"
    # Java compiles after so many calls, so the warm-up does not shrink with --scale.
    warm_up_burst = 200_000

    def command(self) -> Sequence[str | Path]:
        # RocksDB unpacks its library into the temporary directory, and a kill would leave it there.
        options = [*_JAVA_OPTIONS, f"-Djava.io.tmpdir={self.rig.directory}"]
        program = [find_java(), *options, "-cp", _class_path(self.rig.directory / "classes")]
        return [*program, _SOURCE.stem, self.rig.broker, self.name, self.data_dir, self.kind]

    async def warm_up(self, stream: Stream) -> None:
        costs: list[float] = []
        while not is_steady(costs):
            if len(costs) == _MOST_BURSTS:
                raise BenchmarkError(f"the cost of {self.name} did not become steady: {costs}")
            timing = await self.run(stream.take(self.warm_up_burst))
            costs.append(1e6 * timing.cpu / timing.events)
        shown = ", ".join(map(format_number, costs))
        print(f"Kafka Streams, {self.kind}, warming up: {shown} µs a record", file=sys.stderr)


class StreamsForest(StreamsCopy):
    kind = "forest"
    warm_up_burst = 10_000
    _SAMPLE_SIZE = 256  # a tree takes every event until it has this many, and fewer after

    async def warm_up(self, stream: Stream) -> None:
        events = self.rig.sized(self._SAMPLE_SIZE, WARM_UP)
        await self.run(stream.take(events * len(stream.keys)), warm=False)
        await super().warm_up(stream)

    def _is_finished(self, output: bytes) -> bool:
        return b'"scored"' in output
