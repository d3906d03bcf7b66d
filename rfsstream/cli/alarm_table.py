"""Alarms as lines of a table, printed as they arrive."""

from datetime import datetime, tzinfo

from rich.text import Text

from rfsstream.cli.terminal import console, plain
from rfsstream.pipeline.messages import Alarm

_STYLES = {"opened": "bold red", "ongoing": "red", "resolved": "green"}
_CAUSE_WIDTH = len("correlation")  # the longest


class AlarmTable:
    def __init__(self, zone: tzinfo, clock: str = "%Y-%m-%d %H:%M:%S", ids: bool = False) -> None:
        self._console, self._zone, self._clock, self._ids = console(), zone, clock, ids
        self._time_width = len(datetime(2000, 1, 1).strftime(clock))
        self._key_width = 0

    def print(self, alarms: list[Alarm]) -> None:
        if not alarms:
            return
        is_first = not self._key_width
        self._key_width = max(3, self._key_width, *(min(24, len(alarm.key)) for alarm in alarms))
        if is_first:
            self._line("time", "key", "type", "cause", "p-value", "incident", "summary", "bold")
        for alarm in alarms:
            time = alarm.time
            if isinstance(time, datetime):
                when = time.astimezone(self._zone).strftime(self._clock)
            else:
                when = plain(alarm.id) if time is None else str(time)
            p_value = f"{alarm.p_value:.1e}" if alarm.alarm and alarm.p_value is not None else ""
            texts = map(plain, (alarm.key, alarm.type, alarm.cause, p_value, alarm.incident))
            self._line(when, *texts, plain(alarm.summary), _STYLES[alarm.type])

    def _line(self, *cells: str) -> None:
        when, key, step, cause, p_value, incident, summary, style = cells
        line = Text.assemble(
            f"{when:<{self._time_width}}  {key:<{self._key_width}}  ",
            (f"{step:<8}", style),
            f"  {cause:<{_CAUSE_WIDTH}}  {p_value:<8}  ",
            f"{incident:<16}  " if self._ids else "",
            summary,
            style="bold" if style == "bold" else "",
        )
        self._console.print(line, soft_wrap=True)
