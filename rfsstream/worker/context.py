"""What a worker's partitions share."""

from dataclasses import dataclass, field
from typing import NamedTuple

from rfsstream.config import Config
from rfsstream.kafka.schemas import SchemaDecoder
from rfsstream.kafka.topics import Topics
from rfsstream.pipeline.rules import Rules
from rfsstream.worker.horizon import UpstreamHorizon
from rfsstream.worker.metrics import Metrics
from rfsstream.worker.pressure import Pressure
from rfsstream.worker.turns import Turns


class Membership(NamedTuple):
    generation: int
    member: str


@dataclass
class Shared:
    config: Config
    rules: Rules
    topics: Topics
    counts: dict[str, int]  # of each topic's partitions
    interval: float  # between checkpoints
    metrics: Metrics
    upstream: UpstreamHorizon
    schemas: SchemaDecoder
    membership: Membership = field(default=Membership(-1, ""))
    owned: int = 1  # how many partitions share the memory budgets
    pressure: Pressure = field(default_factory=Pressure)
    turns: Turns = field(default_factory=Turns)
    warned_of_misplacing: bool = False
