"""The limits on files. `docs/files.md` lists them for users."""

MAX_ROWS = 100_000_000  # of the tables in one run, which are held in memory to be sorted
MAX_COLUMNS = 20_000
MAX_LINE_LENGTH = 2_000_000  # of delimited text
MAX_DOCUMENT_BYTES = 256 << 20  # of JSON that is parsed whole: one line, or one array or object
MAX_SHEET_CELLS = 50_000_000  # from A1 to the farthest cell, empty ones included
MAX_ARCHIVE_DEPTH = 3
MAX_ARCHIVE_MEMBERS = 10_000

# Real tables shrink 5 to 50 times; a run of one byte shrinks a thousand times.
MAX_EXPANSION = 500
EXPANSION_ALLOWED_BYTES = 32 << 20  # below this size any ratio is harmless
