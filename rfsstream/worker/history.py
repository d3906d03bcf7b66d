"""From the records that `send --backfill` has marked, into their backfill's spool."""

import re
from operator import attrgetter

from rfsstream.errors import InputError
from rfsstream.kafka.batches import Record
from rfsstream.pipeline.batch import as_refusal
from rfsstream.pipeline.control.applying import find_receipt
from rfsstream.pipeline.control.backfill import store_events, store_points
from rfsstream.pipeline.control.commands import BACKFILL_HEADER, ID_PATTERN, receipt_name
from rfsstream.pipeline.control.spool import Spool
from rfsstream.pipeline.core import Pipeline
from rfsstream.pipeline.decoding.bulk import decode_batch
from rfsstream.pipeline.decoding.fields import record_key
from rfsstream.pipeline.decoding.points import Point, decode_points, one_refusal
from rfsstream.pipeline.settings.rules import Rules

Refused = list[tuple[Record, InputError]]


def backfill_ids(records: list[Record]) -> dict[int, str]:
    """For the records that are history, by their place."""
    if not any(map(attrgetter("headers"), records)):
        return {}
    return {
        place: (value or b"").decode("latin-1")
        for place, record in enumerate(records)
        if record.headers
        for name, value in record.headers
        if name == BACKFILL_HEADER
    }


def store_history(
    pipeline: Pipeline, identity: str, records: list[Record], is_points: bool, now: float
) -> Refused:
    if not re.match(ID_PATTERN, identity):
        error = InputError(
            f"only 'rfsstream send' sets the header {BACKFILL_HEADER}", "bad_command"
        )
        return [(record, error) for record in records]
    if (receipt := find_receipt(pipeline, identity)).done:
        return []  # a replay
    store = _store_points if is_points else _store_events
    if refused := store(Spool(pipeline.cache, identity), pipeline.rules, records, now):
        receipt.refused += len(refused)
        pipeline.cache.put(receipt_name(identity), receipt)
    return refused


def _store_events(spool: Spool, rules: Rules, records: list[Record], now: float) -> Refused:
    batch = decode_batch([record.value for record in records], records, rules.zone, rules.frames)
    for row, record in enumerate(records):
        try:
            batch.keys[row] = _key_of(record)
        except InputError as error:
            batch.refusals[row] = as_refusal(error)
        if batch.times[row] is None:
            batch.times[row] = record.timestamp / 1000
    store_events(spool, rules, batch, now)
    return list(batch.refused())


def _store_points(spool: Spool, rules: Rules, records: list[Record], now: float) -> Refused:
    decoded: list[tuple[Record, list[Point], list[InputError]]] = []
    for record in records:
        try:
            own = decode_points(record.value, _key_of(record), record.timestamp / 1000, rules)
            decoded.append((record, *own))
        except InputError as error:
            decoded.append((record, [], [as_refusal(error)]))
    store_points(spool, rules, [(p, r.offset) for r, points, _ in decoded for p in points], now)
    return [
        (record, one_refusal(refusals))
        for record, points, errors in decoded
        if (refusals := errors + [point.refusal for point in points if point.refusal])
    ]


def _key_of(record: Record) -> str:
    """Whatever `key_from` says: history is never forwarded."""
    if (key := record_key(record.key)) is None:
        raise InputError("a record of a backfill needs a Kafka key", "bad_key")
    return key
