"""Writing alarms to a file: as CSV if its name says so, or else as JSON Lines."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec

from rfsstream.errors import SettingsError
from rfsstream.pipeline.messages import Alarm

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_NOT_WRITTEN = (".xlsx", ".xls", ".ods", ".parquet", ".gz", ".zip")
_LEADING = ("time", "key", "type", "summary", "cause", "feature", "direction", "p_value")
_COLUMNS = list(dict.fromkeys([*_LEADING, *Alarm.__struct_encode_fields__]))
_FORMULA_STARTS = tuple("=+-@\t\r＝＋－＠")
_encode_lines = msgspec.json.Encoder().encode_lines


class AlarmFile:
    def __init__(self, path: Path) -> None:
        if (suffix := path.suffix.lower()) in _NOT_WRITTEN:
            raise SettingsError(f"--alarms: it writes .jsonl, .csv or .tsv, and not {suffix}")
        self._delimiter = _DELIMITERS.get(suffix)
        self._file = path.open("wb")
        if self._delimiter:
            self._write_rows([_COLUMNS])

    def write(self, alarms: Sequence[Alarm]) -> None:
        if self._delimiter:
            messages = (alarm.to_dict() for alarm in alarms)
            self._write_rows([[_cell(each.get(name)) for name in _COLUMNS] for each in messages])
        else:
            self._file.write(_encode_lines(alarms))
        self._file.flush()  # the input may be a pipe that never ends

    def close(self) -> None:
        self._file.close()

    def _write_rows(self, rows: list[list[Any]]) -> None:
        text = io.StringIO()
        # Quotes keep a cell whole in a spreadsheet that splits at semicolons.
        csv.writer(text, delimiter=self._delimiter or ",", quoting=csv.QUOTE_NONNUMERIC).writerows(
            rows
        )
        self._file.write(text.getvalue().encode(errors="replace"))


def _cell(value: Any) -> Any:
    if isinstance(value, dict | list | bool):
        return msgspec.json.encode(value).decode()
    if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS):
        return "'" + value  # or a spreadsheet would run it
    return value
