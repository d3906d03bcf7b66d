"""Files as the records that `send` publishes: batches of keys and JSON values."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice

from rfsstream.errors import InputError
from rfsstream.files.layout import Layout
from rfsstream.files.reading import read_events, read_points
from rfsstream.files.tally import Tally
from rfsstream.kafka.topics import LARGE_RECORD_BYTES
from rfsstream.pipeline.decoding.events import encode_event
from rfsstream.pipeline.decoding.validation import check_key, check_time
from rfsstream.pipeline.events import Event
from rfsstream.pipeline.messages import encode
from rfsstream.pipeline.timegrid import rfc3339

Records = Iterator[list[tuple[str, bytes]]]

_POINTS_PER_BATCH = 5000
_RECORD_OVERHEAD = 4096


def event_records(
    sources: Sequence[str], layout: Layout, tally: Tally, progress: Callable[[float], None] | None
) -> Records:
    for events in read_events(sources, layout, tally, progress):
        records = []
        for event in events:
            try:
                records.append((event.key, _event_value(event, layout.frames)))
            except InputError as error:
                tally.skip(error.reason, event.id[:100], str(error))
        yield records


def point_records(
    sources: Sequence[str], layout: Layout, tally: Tally, progress: Callable[[float], None] | None
) -> Records:
    """Points in time order, in fields named as the columns are, so that one config file serves
    both ends. A time from several columns goes in the field `time`."""
    time_field = layout.time[0] if len(layout.time) == 1 else "time"
    rows = read_points(sources, layout, tally, layout.grid if layout.features else None)
    points = iter(rows)
    # A column of positions has become several features.
    names = layout.values if len(layout.values) == len(tally.features) else tally.features
    for done in range(0, len(rows), _POINTS_PER_BATCH):
        records = []
        for key, time, values, label in islice(points, _POINTS_PER_BATCH):
            fields: dict[str, object] = dict(zip(names, values, strict=True))
            fields[time_field] = time if layout.frames else rfc3339(time)
            records.append((key, encode(fields | {"label": label} if label else fields)))
        yield records
        if progress:
            progress(done / len(rows))


def _event_value(event: Event, frames: bool) -> bytes:
    check_key(event.key)
    if event.time is not None:
        check_time(event.time, latest_allowed=event.time, frames=frames)
    value = encode_event(event, frames)
    if len(value) > LARGE_RECORD_BYTES - _RECORD_OVERHEAD:
        raise InputError(
            "the event does not fit a Kafka record: send it with --points", "too_large"
        )
    return value
