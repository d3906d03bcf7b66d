"""From users' files to events."""

import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from rfsstream.errors import InputError, SettingsError, needs_extra
from rfsstream.files.layout import Layout
from rfsstream.files.rows import Rows
from rfsstream.files.tally import Tally
from rfsstream.pipeline.decode import decode_event, parse_time
from rfsstream.pipeline.events import DEFAULT_KEY, Event
from rfsstream.pipeline.timegrid import TimeGrid

Progress = Callable[[float], None]


def read_events(
    sources: Sequence[str], layout: Layout, tally: Tally, progress: Progress | None = None
) -> Iterator[list[Event]]:
    """The events in the files, in batches. `-` is standard input."""
    tally.features = layout.values
    if layout.values:
        if layout.window is None:
            raise SettingsError("a table of points needs --window")
        rows = read_points(sources, layout, tally)
        yield [event for event, _ in rows.window_events(TimeGrid(layout.window, layout.zone))]
        return
    for source in sources:
        with sys.stdin.buffer if source == "-" else Path(source).open("rb") as stream:
            for number, line in enumerate(stream, 1):
                place = f"{Path(source).name}:{number}"
                tally.rows += 1
                try:
                    yield [decode_event(line, None, place, None, layout.zone, layout.frames)]
                except InputError as error:
                    tally.skip(error.reason, place, str(error))


def read_points(
    sources: Sequence[str], layout: Layout, tally: Tally, progress: Progress | None = None
) -> Rows:
    """The single points in the files. Iterating over them gives them in time order."""
    with needs_extra("files"):
        import polars as pl
    table = pl.concat(
        pl.read_csv(name, columns=layout.columns, null_values="NA") for name in sources
    )
    table = table.drop_nulls()
    tally.rows += len(table)
    keys = table[layout.key].cast(str).to_list() if layout.key else [DEFAULT_KEY] * len(table)
    names, codes = np.unique(keys, return_inverse=True)
    times = np.array([parse_time(t, layout.zone, layout.frames) for t in table[layout.time[0]]])
    values = table.select(layout.values).to_numpy().astype(float)
    zeros = np.zeros(len(table), np.uint32)
    return Rows(names.tolist(), codes, times, values, zeros.astype(np.uint8), [""], zeros, zeros)
