"""What a worker under test is started with: traps between a checkpoint's steps, and maybe a flaw.

Writing "STEP SIGNAL" to the file that CHAOS_TRAP names makes the worker send itself that signal
just before it next takes that step. CHAOS_FLAW names one of `FLAWS`.
"""

import os
import signal
from contextlib import suppress
from pathlib import Path

from rfsstream.kafka.link import Link
from rfsstream.kafka.transactions import TransactionalWriter as Writer
from rfsstream.worker import store
from rfsstream.worker.session import Session


def spring(step):
    trap = Path(os.environ["CHAOS_TRAP"])
    with suppress(FileNotFoundError):
        if (words := trap.read_text().split())[:1] == [step]:
            trap.unlink()
            # Raised in this very thread, so that not one more instruction of the step runs.
            signal.raise_signal(signal.Signals[words[1]])


def set_traps():
    def before(owner, step):
        original = getattr(owner, step)

        def trapped(self, *arguments):
            # Recovery applies too, but only a checkpoint's changes are a dictionary's items.
            if step != "apply" or not isinstance(arguments[0], list):
                spring(step)
            return original(self, *arguments)

        setattr(owner, step, trapped)

    for step in ("begin", "produce", "add_offsets", "commit"):
        before(Writer, step)
    before(store.PartitionStore, "apply")


def no_fencing():
    """Each process has transactional ids of its own, so that none shuts another out."""
    original = Writer.__init__

    def init(self, link, transactional_id, group):
        original(self, link, f"{transactional_id}-{os.getpid()}", group)

    async def confirm_member(*_):
        pass

    Writer.__init__, Link.confirm_member = init, confirm_member


def outputs_before_offsets():
    """Outputs and state are committed first, and the offsets in a second transaction."""
    original = Writer.add_offsets

    async def add_offsets(self, offsets):
        await self.commit()
        await original(self, offsets)

    Writer.add_offsets = add_offsets


def store_before_commit():
    """RocksDB is written, and flushed, while the transaction is still open."""
    commit, original = Writer.commit, Session.round

    async def postpone(self):
        self.is_open = True

    async def round(self):
        await original(self)
        if vars(self._writer).pop("is_open", False):
            self._store.db.flush()
            await commit(self._writer)

    Writer.commit, Session.round = postpone, round


FLAWS = {flaw.__name__: flaw for flaw in (no_fencing, outputs_before_offsets, store_before_commit)}


def prepare():
    store._WRITE_BUFFER_BYTES = 256 << 10  # so that faults meet flushes and compactions
    set_traps()
    if flaw := os.environ.get("CHAOS_FLAW"):
        FLAWS[flaw]()
