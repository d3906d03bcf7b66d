"""Formats that are known and not read, so that the message can name them."""

import re

from rfsstream.errors import InputError

_BINARY = {
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or pipe it in with zstdcat",
    b"7z\xbc\xaf": "a 7z archive; unpack it",
    b"Rar!\x1a": "a RAR archive; unpack it",
    b"%PDF": "a PDF, not a table",
    b"\x89PNG": "an image, not a table",
    b"\xff\xd8\xff": "an image, not a table",
    b"SQLite format": "a database; export a table as CSV",
    b"ARROW1\0": "an Arrow or Feather file; save it as Parquet, or use score_table in Python",
    b"Obj\x01": "an Avro file; export it as JSON Lines or CSV",
    b"\x89HDF": "an HDF5 or NetCDF file; export a table as CSV",
    b"CDF\x01": "a NetCDF file; export a table as CSV",
    b"CDF\x02": "a NetCDF file; export a table as CSV",
    b"\x93NUMPY": "a NumPy array; save it as CSV, or use Monitor in Python",
    b"\0\0\x27\x0a": "a shapefile; export it as GeoJSON",
}
_IN_ZIP = {
    "content.xml": "an OpenDocument file; save it as .xlsx or CSV",
    "xl/workbook.bin": "a binary workbook (.xlsb); save it as .xlsx or CSV",
}
_MARKUP = r"\s*(?:<[?!][^>]*>\s*)*"
_TEXT = {
    rf"{_MARKUP}<gpx\b": "a GPX file; export its points as CSV or GeoJSON",
    rf"{_MARKUP}<kml\b": "a KML file; export its points as CSV or GeoJSON",
    rf"{_MARKUP}<Workbook\b": "a spreadsheet in XML; save it as .xlsx or CSV",
    rf"\s*<!doctype html|{_MARKUP}<(?:html|table)\b": "an HTML page; save its table as CSV",
    r"\s*<\?xml\b|\s*<[\w:]+\s+xmlns": "XML; export its records as CSV or JSON Lines",
    r"\s*(?:FileVersion\s+\d+[\s.]+\d+\s*;|Record\s+FileRecord\b)": (
        "a KLARF file; export its defect list as CSV, with a time or a wafer number in each row"
    ),
}


def check_bytes(name: str, start: bytes) -> None:
    _refuse(name, [what for magic, what in _BINARY.items() if start.startswith(magic)])
    if start[257:263] in (b"ustar\0", b"ustar "):
        _refuse(name, ["a tar archive; unpack it"])


def check_members(name: str, members: list[str]) -> None:
    _refuse(name, [what for member, what in _IN_ZIP.items() if member in members])


def check_text(name: str, head: str) -> None:
    start = head.lstrip()[:4096]
    _refuse(name, [what for pattern, what in _TEXT.items() if re.match(pattern, start, re.I)])


def _refuse(name: str, formats: list[str]) -> None:
    if formats:
        raise InputError(f"{name}: this is {formats[0]}", "bad_file")
