"""One round's results, collected for a single transaction."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import repeat
from typing import NamedTuple

from rfsstream.errors import InputError
from rfsstream.kafka.transactions import NO_HEADERS, Outgoing
from rfsstream.pipeline.control.commands import Command, Receipt
from rfsstream.pipeline.limits import MAX_KEY_BYTES
from rfsstream.pipeline.messages import SCHEMA, DeadLetter, Verdict, encode
from rfsstream.pipeline.outcome import Outcome

# In base64 this still fits a record of Kafka's default size.
_DEAD_LETTER_BYTES = 640 << 10


class Origin(NamedTuple):
    """Where a record was first written."""

    topic: str
    partition: int
    offset: int


@dataclass(slots=True)
class Checkpoint:
    """What a round will write, beside the changed state, and what it adds to the metrics."""

    outcome: Outcome = field(default_factory=Outcome)
    dead_letters: list[Outgoing] = field(default_factory=list)
    rekeyed: dict[int, list[Outgoing]] = field(default_factory=lambda: defaultdict(list))
    # The rest is for the metrics, the log and the size of the next round.
    reasons: Counter[str] = field(default_factory=Counter)
    verdicts: list[Verdict] = field(default_factory=list)
    commands: list[tuple[Command, Receipt]] = field(default_factory=list)  # that were finished
    command_work: int = 0  # what one that is not was allowed, counted as records
    keys_reset: int = 0
    timestamps: list[int] = field(default_factory=list)  # of the input records, in milliseconds
    points: int = 0
    misplaced: int = 0

    def refuse(
        self, origin: Origin, key: bytes | None, value: bytes | None, error: InputError
    ) -> None:
        key = key and key[:MAX_KEY_BYTES]
        letter = DeadLetter(
            SCHEMA,
            *origin,
            key=None if key is None else key.decode(errors="backslashreplace"),
            reason=error.reason,
            message=str(error).encode(errors="backslashreplace").decode(),
            value=value and value[:_DEAD_LETTER_BYTES],
            truncated=len(value or b"") > _DEAD_LETTER_BYTES,
        )
        self.dead_letters.append((key, encode(letter), NO_HEADERS))
        self.reasons[error.reason] += 1

    def scores(self) -> list[Outgoing]:
        keys, values = self.outcome.all_encoded()
        return list(zip(map(str.encode, keys), values, repeat(NO_HEADERS)))

    def alarms(self) -> list[Outgoing]:
        return [(alarm.key.encode(), encode(alarm), NO_HEADERS) for alarm in self.outcome.alarms]
