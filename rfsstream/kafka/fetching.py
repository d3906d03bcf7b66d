"""Reading committed records, a whole response at a time."""

from dataclasses import dataclass, field
from typing import Any

from aiokafka import errors
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord
from aiokafka.structs import TopicPartition

from rfsstream.kafka.batches import Record, read_records, split_batches
from rfsstream.kafka.client import KafkaClient, by_topic, each_partition, raise_for, together

_READ_COMMITTED = 1
# Compressed batches can hold far more than their size says. Reading stops past either limit.
_MAX_RECORDS = 20_000
_MAX_INFLATION = 4


@dataclass(slots=True)
class Fetched:
    position: int  # the offset to read from next
    end: int = 0  # the partition's end, open transactions included
    records: list[Record] = field(default_factory=list)
    out_of_range: bool = False  # the position asked for is not in the log


async def fetch(
    client: KafkaClient,
    positions: dict[TopicPartition, int],
    wait: float,
    max_bytes: int,
) -> dict[TopicPartition, Fetched]:
    """Read from each position. Brokers answer once they have a record, or after `wait`."""

    async def ask(leader: int, parts: list[TopicPartition]) -> Any:
        asked = by_topic((p.topic, (p.partition, positions[p], max_bytes)) for p in parts)
        total = max_bytes * len(parts)
        request = FetchRequest(int(1000 * wait), 1, total, _READ_COMMITTED, asked)
        return await client.send(leader, request)

    asks = [ask(leader, parts) for leader, parts in client.by_leader(positions).items()]
    responses = [await asks[0]] if len(asks) == 1 else await together(*asks)
    fetched = {}
    for response in responses:
        raise_for(response.error_code)
        for part, (code, end, _, _, aborted, *_, data) in each_partition(response.topics):
            fetched[part] = found = Fetched(positions[part], end)
            if code == errors.OffsetOutOfRangeError.errno:
                found.out_of_range = True
                continue
            raise_for(code, part)
            if data:
                _unpack(found, data, aborted or [], _MAX_INFLATION * max_bytes)
    return fetched


def _unpack(found: Fetched, data: bytes, aborted: list[tuple[int, int]], budget: int) -> None:
    """Keep the committed records. `aborted` has each aborted transaction's producer and start."""
    upcoming = sorted(aborted, key=lambda transaction: -transaction[1])
    aborting: set[int] = set()
    for batch, raw in split_batches(data):
        if len(found.records) >= _MAX_RECORDS or budget <= 0:
            return
        if not batch.validate_crc():
            raise errors.CorruptRecordException(f"bad checksum at offset {found.position}")
        while upcoming and upcoming[-1][1] < batch.next_offset:
            aborting.add(upcoming.pop()[0])
        if batch.is_control_batch:
            marker = next(iter(batch), None)  # compaction may have emptied the batch
            if marker is not None and ControlRecord.parse(marker.key) == ABORT_MARKER:
                aborting.discard(batch.producer_id)
        elif not (batch.is_transactional and batch.producer_id in aborting):
            records = read_records(batch, raw)
            if batch.base_offset < found.position:
                records = [record for record in records if record.offset >= found.position]
            if batch.compression_type:
                budget -= sum(len(record.value or b"") for record in records)
            found.records += records
        found.position = max(found.position, batch.next_offset)
