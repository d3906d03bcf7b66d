"""One partition's copy of the changelog, in RocksDB."""

import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import msgspec
import rocksdict

from rfsstream.errors import RfsstreamError, StateError
from rfsstream.pipeline.state.entries import decode_value, encode_value

_OFFSET_ENTRY = b"\0mark"  # sorts before every entry, and is never in the changelog
_WRITE_BUFFER_BYTES = 8 << 20
_SORTED_RUNS = 12  # more mean less rewriting, and one more Bloom filter each for a read to ask
_WRITE_BUFFERS = rocksdict.WriteBufferManager(128 << 20, False)  # for all partitions together
# Faults of the machine, which throwing the files away would not mend.
_NOT_DAMAGE = ("No space", "quota", "too large", "Read-only", "denied", "open files", "/LOCK")


class DamagedStoreError(Exception):
    """RocksDB cannot read its own files. The changelog can rebuild them."""


class ChangelogOffset(msgspec.Struct, array_like=True):
    """How far a store has copied its changelog. It is written with each change."""

    changelog_id: str = ""  # which changelog it is a copy of
    offset: int = 0  # the first that it does not hold
    time: float = 0.0  # when it was last known to be complete


def _options() -> rocksdict.Options:
    options = rocksdict.Options(raw_mode=True)
    options.create_if_missing(True)
    options.set_write_buffer_size(_WRITE_BUFFER_BYTES)
    options.set_max_write_buffer_number(2)
    options.set_write_buffer_manager(_WRITE_BUFFERS)
    options.set_max_open_files(256)
    options.set_keep_log_file_num(2)
    options.set_memtable_prefix_bloom_ratio(0.01)
    options.set_memtable_whole_key_filtering(True)
    # Patches and snapshots are dense already, and most other state is floats.
    options.set_compression_type(rocksdict.DBCompressionType.none())
    # Universal compaction rewrites the least, and most of the work here is writing.
    options.set_compaction_style(rocksdict.DBCompactionStyle.universal())
    options.set_level_zero_file_num_compaction_trigger(_SORTED_RUNS)
    table = rocksdict.BlockBasedOptions()
    # A read follows a miss in the state cache, and is not soon repeated. So no block is cached, and
    # each is small. Indexes and filters stay in memory, at about 1% of the files' size.
    table.disable_cache()
    table.set_block_size(2 << 10)
    table.set_bloom_filter(10, block_based=False)
    options.set_block_based_table_factory(table)
    return options


class PartitionStore:
    """There is no write-ahead log, since the changelog is one. A crash leaves the copy as it was
    after some earlier `apply`, and its changelog offset says which."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._write_options = rocksdict.WriteOptions()
        self._write_options.disable_wal = True  # type: ignore[method-assign, assignment]
        self.db: rocksdict.Rdict

    def open(self) -> ChangelogOffset:
        with self._errors(opening=True):
            self._path.mkdir(parents=True, exist_ok=True)
            self.db = rocksdict.Rdict(str(self._path), _options())
            data = self.db.get(_OFFSET_ENTRY)
        try:
            return (
                ChangelogOffset()
                if data is None
                else decode_value(_OFFSET_ENTRY, data, ChangelogOffset)
            )
        except StateError as error:
            raise DamagedStoreError(str(error)) from error

    def get(self, name: bytes) -> bytes | None:
        try:
            return self.db.get(name)
        except Exception as error:  # rocksdict raises nothing more specific
            raise self._translate(error) from error

    def get_many(self, names: list[bytes]) -> list[bytes | None]:
        with self._errors():
            return self.db.get(names)  # type: ignore[arg-type, return-value]

    def names(self, start: bytes, stop: bytes, limit: int) -> list[bytes]:
        if start >= stop:
            return []
        names: list[bytes] = []
        options = rocksdict.ReadOptions()
        options.set_iterate_upper_bound(stop)
        with self._errors():
            cursor = self.db.iter(options)
            try:
                cursor.seek(start)
                while cursor.valid() and len(names) < limit and (name := cursor.key()) < stop:
                    names.append(name)
                    cursor.next()
                cursor.status()
            finally:
                del cursor  # kept by a traceback, it would keep the database locked
        return names

    def apply(self, changes: Iterable[tuple[bytes, bytes | None]], copied: ChangelogOffset) -> None:
        """Write the changes and the changelog offset: all of them, or none."""
        batch = rocksdict.WriteBatch(raw_mode=True)
        for name, value in changes:
            if value is None:
                batch.delete(name)
            else:
                batch.put(name, value)
        batch.put(_OFFSET_ENTRY, encode_value(copied))
        with self._errors():
            self.db.write(batch, self._write_options)

    def close(self) -> None:
        """Flush and release the files. A failure only makes the next recovery longer."""
        with suppress(Exception):
            self.db.close()

    def wipe(self) -> None:
        self.close()
        with self._errors():
            if self._path.is_dir():
                shutil.rmtree(self._path)
            else:
                self._path.unlink(missing_ok=True)

    @contextmanager
    def _errors(self, opening: bool = False) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise self._translate(error, opening) from error

    def _translate(self, error: Exception, opening: bool = False) -> Exception:
        text = str(error)
        is_damage = opening or "Corruption" in text or "No such file" in text
        if is_damage and not any(sign in text for sign in _NOT_DAMAGE):
            return DamagedStoreError(text)
        return RfsstreamError(
            f"cannot use the data directory {self._path.parent}: {text}. Free or mend its disk, or "
            "give another --data-dir; nothing is lost, since state is rebuilt from Kafka"
        )
