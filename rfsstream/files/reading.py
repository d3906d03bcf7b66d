"""From users' files to events. Files of JSON events stream, and need no optional package."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

from rfsstream.errors import InputError, SettingsError, needs_extra
from rfsstream.files.foreign import check_text
from rfsstream.files.layout import Layout
from rfsstream.files.records import (
    JsonRecord,
    decode_events,
    holds_events,
    read_records,
    sniff_json,
)
from rfsstream.files.rows import Rows
from rfsstream.files.sources import Source, Sources
from rfsstream.files.tally import Tally
from rfsstream.files.text import read_blocks
from rfsstream.files.windows import count_events, points_to_send, window_events
from rfsstream.pipeline.batch import EventBatch
from rfsstream.pipeline.events import Event
from rfsstream.pipeline.timegrid import TimeGrid

if TYPE_CHECKING:
    from rfsstream.files.cells import Cells
    from rfsstream.files.table import TableBuilder

OnProgress = Callable[[float], None]

_BATCH_EVENTS = 4096
_BATCH_BYTES = 8 << 20
_TABLE_FLAGS = (
    "for a point a row, give --time COL --features A,B --window 1d; "
    "for rows of counts, give --counts A[,B]; to count the rows, give --time COL --window 1d"
)


def read_batches(
    sources: Sequence[str], layout: Layout, tally: Tally, progress: OnProgress | None = None
) -> Iterator[EventBatch[Any]]:
    """The events in the files, in batches. `-` is standard input.

    Events that a file spells out come in its order. Those made from tables come last, in time
    order. `progress` is told what share of the work is done.
    """
    reading = _SourcePass(sources, layout, tally, progress, needs_window=True)
    found = False
    for batch in reading.batches():
        found = True
        yield batch
    if rows := reading.rows():
        for batch, done in table_batches(rows, layout, tally):
            reading.report((1 + done) / 2)
            yield batch
    elif not found:
        raise nothing_usable(sources, layout, tally)
    reading.report(1.0)


def table_batches(
    rows: Rows, layout: Layout, tally: Tally
) -> Iterator[tuple[EventBatch[Event], float]]:
    """The events that a table's rows make, with the share of the work that is done."""
    grid = layout.grid
    if grid and not layout.counts:
        made = window_events(rows, grid, tally)
    else:
        made = count_events(rows, grid, tally)
    return ((EventBatch.of(events), done) for events, done in _batches(made))


def read_events(
    sources: Sequence[str], layout: Layout, tally: Tally, progress: OnProgress | None = None
) -> Iterator[list[Event]]:
    """`read_batches`, for callers that want single events."""
    return (batch.events() for batch in read_batches(sources, layout, tally, progress))


def read_points(
    sources: Sequence[str], layout: Layout, tally: Tally, grid: TimeGrid | None = None
) -> Rows:
    """The single points in the files. Iterating over them gives them in time order.

    Those that lack a feature are left out, unless their window of `grid` has no others.
    """
    if not layout.time:
        raise SettingsError("single points need --time COL, and --features A,B or --counts A[,B]")
    reading = _SourcePass(sources, layout, tally, None, needs_window=False)
    if next(reading.batches(), None):
        raise SettingsError("the input holds whole events, and not a point a record")
    if not (rows := reading.rows()):
        raise nothing_usable(sources, layout, tally)
    return points_to_send(rows, grid)


class _SourcePass:
    """One pass over the sources, which hands on events and sets the rows of tables aside."""

    def __init__(
        self,
        paths: Sequence[str],
        layout: Layout,
        tally: Tally,
        progress: OnProgress | None,
        needs_window: bool,
    ) -> None:
        self._sources = Sources(paths)
        self._layout, self._tally, self._needs_window = layout, tally, needs_window
        self._table: TableBuilder | None = None
        self.report: OnProgress = progress or (lambda _: None)
        tally.features = layout.values

    def rows(self) -> Rows | None:
        return self._table.rows() if self._table else None

    def batches(self) -> Iterator[EventBatch[Any]]:
        for source in self._sources:
            if source.format != "text":
                self._add_table(source)
                continue
            is_json, blocks = sniff_json(read_blocks(source, self._layout.encoding, self._tally))
            check_text(source.name, head := next(blocks))
            blocks = chain([head], blocks)
            if not is_json:
                if head.strip():
                    self._add_table(source, blocks=blocks)
                continue
            batches = read_records(source.name, blocks, self._layout.points_field)
            first = next(batches, [])
            batches = chain([first], batches)
            if self._holds_rows(first):
                self._add_table(source, records=batches)
            else:
                yield from self._decode(source.name, batches)

    def _holds_rows(self, first: list[JsonRecord]) -> bool:
        layout = self._layout
        if layout.points_field:
            return bool(layout.time and (layout.window or not self._needs_window))
        is_counted = layout.counts_rows or not self._needs_window
        return bool(layout.values or is_counted) and not holds_events(first)

    def _decode(self, name: str, batches: Iterable[list[JsonRecord]]) -> Iterator[EventBatch[Any]]:
        if self._layout.where:
            raise SettingsError(f"{name} holds events, and --where applies only to tables")
        for records in batches:
            for start in range(0, len(records), _BATCH_EVENTS):
                some = records[start : start + _BATCH_EVENTS]
                if batch := decode_events(name, some, self._layout, self._tally):
                    yield batch
            self.report(self._sources.share_read)

    def _add_table(
        self,
        source: Source,
        blocks: Iterable[str] | None = None,
        records: Iterable[list[JsonRecord]] | None = None,
    ) -> None:
        layout, tally = self._layout, self._tally
        self._check_flags(source.name)
        with needs_extra("files"):
            from rfsstream.files import delimited, json_rows, parquet, table, workbooks
        if blocks is not None:
            chunks = delimited.read_delimited(source.name, blocks, layout, tally)
        elif records is not None:
            chunks = json_rows.read_json_rows(source.name, records, layout, tally)
        elif source.format == "parquet":
            chunks = parquet.read_parquet(source, layout, tally)
        else:
            chunks = workbooks.read_workbook(source, layout, tally)
        self._table = self._table or table.TableBuilder(layout, tally)
        self._table.add_file(source.name, self._reporting(chunks))

    def _reporting(self, chunks: Iterable["Cells"]) -> Iterator["Cells"]:
        for cells in chunks:
            self.report(self._sources.share_read / 2)
            yield cells

    def _check_flags(self, name: str) -> None:
        layout = self._layout
        if not layout.values and not layout.counts_rows and self._needs_window:
            raise SettingsError(
                f"{name} does not hold JSON events. If it is a table: {_TABLE_FLAGS}"
            )
        if layout.features and not layout.time:
            raise SettingsError(f"{name}: give --time, the column with each point's time or frame")
        if layout.features and self._needs_window and not layout.window:
            raise SettingsError(
                f"{name}: give --window, the span of a pattern: 15m, 1h, 1d, or a number of frames"
            )


def _batches(made: Iterable[tuple[Event, float]]) -> Iterator[tuple[list[Event], float]]:
    events: list[Event] = []
    size = 0
    for event, done in made:
        events.append(event)
        size += len(event.values)
        if len(events) == _BATCH_EVENTS or size >= _BATCH_BYTES:
            yield events, done
            events, size = [], 0
    if events:
        yield events, 1.0


def nothing_usable(sources: Sequence[str], layout: Layout, tally: Tally) -> InputError:
    name = sources[0] if len(sources) == 1 and sources[0] != "-" else "the input"
    if not tally.rows:
        return InputError(f"{name} is empty: it has no rows of data", "bad_file")
    lines = tally.lines()
    if not layout.values and "invalid_event" in tally.skips:
        lines.append(f"If the records are rows of a table: {_TABLE_FLAGS}")
    return InputError(f"nothing in {name} can be used: " + "\n".join(lines), "bad_file")
