"""The messages on the topics. The published JSON Schemas are generated from these types."""

from datetime import datetime
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from rfsstream.pipeline.events import Label

SCHEMA = 1

Status = Literal["warming_up", "scored"]
Verdict = Literal["false-alarm", "true-alarm"]
Resolution = Literal["recovered", "rebaselined", "expired"]

Time = Annotated[
    datetime | int | float | None,
    Meta(description="In UTC. A number where windows are counted in frames. A window's start"),
]


class EventMessage(Struct, omit_defaults=True, gc=False):
    """One pattern, with exactly one of `points`, `counts` and `density`."""

    key: Annotated[
        str | int | None, Meta(description="Used in files, and for records with no Kafka key")
    ] = None
    id: str | int | None = None
    time: Annotated[
        str | float | None, Meta(description="RFC 3339, or seconds since 1970, or smaller units")
    ] = None
    points: Annotated[
        list[list[float] | float] | None,
        Meta(description="May be empty. A flat list means one dimension"),
    ] = None
    counts: list[float] | None = None
    density: Annotated[list[float] | None, Meta(description="Values on an even grid")] = None
    label: Annotated[Label | None, Meta(description="Used only for metrics and evaluation")] = None
    # Of any type, since producers may have a field of their own by this name.
    partial: Annotated[Any, Meta(description="If true, it is only part of its window")] = False
    missing_features: Annotated[
        list[int] | None, Meta(description="Places in the points, from 0, that hold no real value")
    ] = None


class Region(Struct, gc=False):
    """An ellipsoid, with a value for each feature in that feature's units."""

    center: list[float]
    radius: list[float]


class Check(Struct, omit_defaults=True, gc=False):
    """One check of a window. `low` to `high` is the range expected of `observed`."""

    p_value: float
    observed: int | float | None = None
    expected: float | None = None
    low: int | float | None = None
    high: int | float | None = None
    feature: str | None = None
    direction: str | None = None
    region: Annotated[Region | None, Meta(description="Where, in a window that alarms")] = None


class Score(Struct, omit_defaults=True, gc=False):
    """The result of scoring one event."""

    schema: int
    id: str
    key: str
    time: Time
    detector: str
    status: Status
    n: Annotated[int, Meta(description="Points in the pattern, or the sum of the counts")]
    statistic: float | None
    p_value: Annotated[float | None, Meta(description="Null in warm-up, if partial or muted")]
    alarm: Annotated[bool, Meta(description="Whether p_value is below alpha")]
    checks: dict[str, Check]
    late: Annotated[bool, Meta(description="Older than its key's latest: not learned")] = False
    duplicate: Annotated[bool, Meta(description="Repeats the id just seen: not learned")] = False
    label: Label | None = None
    message: Annotated[str | None, Meta(description="What a key needs to leave warm-up")] = None
    partial: Annotated[
        bool, Meta(description="The input covers only part of the window: not scored or learned")
    ] = False
    muted: Annotated[bool, Meta(description="It lies in a mute: not scored or learned")] = False

    def to_dict(self) -> dict[str, Any]:
        """The message's fields, as its JSON has them."""
        fields: dict[str, Any] = msgspec.json.decode(encode(self))
        return fields


class Alarm(Score, kw_only=True, omit_defaults=True, gc=False):
    """A step in an incident. Silence and expiry have no score, and so no p-value."""

    type: Literal["opened", "ongoing", "resolved"]
    incident: Annotated[str, Meta(description="The same in all of an incident's messages")]
    cause: Annotated[str, Meta(description="The check most responsible, or 'silence'")]
    summary: str
    direction: str | None = None
    feature: str | None = None
    reason: Resolution | None = None


class Feedback(Struct):
    """An operator's verdict on an alarm or an incident."""

    id: str
    verdict: Verdict


class DeadLetter(Struct):
    """A record that was refused. Its key's state is untouched."""

    schema: int
    topic: str
    partition: int
    offset: int
    key: str | None
    reason: str
    message: Annotated[str, Meta(description="How to mend the record")]
    value: Annotated[bytes | None, Meta(description="The original bytes, in base64")]
    truncated: Annotated[bool, Meta(description="The bytes were cut to fit a record")] = False


encode = msgspec.json.Encoder().encode
