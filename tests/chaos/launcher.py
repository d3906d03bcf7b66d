"""What a worker under test is started with: traps between a checkpoint's steps, and maybe a flaw.

Writing "STEP SIGNAL" to the file that CHAOS_TRAP names makes the worker send itself that signal
just before it next takes that step. CHAOS_FLAW names one of `FLAWS`. CHAOS_LINKS maps the
brokers' ports to those of relays, in JSON.
"""

import asyncio
import json
import os
import signal
from contextlib import suppress
from pathlib import Path

from aiokafka.conn import AIOKafkaConnection

from rfsstream.kafka.client import KafkaClient
from rfsstream.kafka.transactions import TransactionalWriter as Writer
from rfsstream.worker import store
from rfsstream.worker.session import Session


def armed(step):
    """The signal to raise, if the trap is set for this step."""
    with suppress(FileNotFoundError):
        if (words := Path(os.environ["CHAOS_TRAP"]).read_text().split())[:1] == [step]:
            return signal.Signals[words[1]]
    return None


def spring(step):
    if number := armed(step):
        Path(os.environ["CHAOS_TRAP"]).unlink()
        # Raised in this very thread, so that not one more instruction of the step runs.
        signal.raise_signal(number)


def trap_writer(step):
    original = getattr(Writer, step)

    async def trapped(self, *arguments):
        if step == "add_offsets" and armed(step):
            await asyncio.sleep(0.2)  # for `produce`, which runs beside it, to get ahead
        spring(step)
        return await original(self, *arguments)

    setattr(Writer, step, trapped)


def trap_store():
    original = store.PartitionStore.apply

    def trapped(self, changes, copied):
        if not isinstance(changes, list):  # only recovery's are
            spring("apply")
        original(self, changes, copied)

    store.PartitionStore.apply = trapped


def reroute(ports):
    original = AIOKafkaConnection.__init__

    def init(self, host, port, **options):
        original(self, host, ports.get(str(port), port), **options)

    AIOKafkaConnection.__init__ = init


def no_fencing():
    """Each process has transactional ids of its own, so that none shuts another out."""
    original = Writer.__init__

    def init(self, client, transactional_id, *rest):
        original(self, client, f"{transactional_id}-{os.getpid()}", *rest)

    async def confirm_member(*_):
        pass

    Writer.__init__, KafkaClient.confirm_member = init, confirm_member


def outputs_before_offsets():
    """Outputs and state are committed first, and the offsets in a second transaction."""

    async def write(self, outgoing, offsets):
        await self.begin(outgoing, False)
        ends = await self.produce(outgoing)
        await self.commit()
        await self.begin(outgoing, True)
        await self.add_offsets(offsets)
        await self.commit()
        return ends

    Writer.write = write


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
    for step in ("begin", "produce", "add_offsets", "commit"):
        trap_writer(step)
    trap_store()
    reroute(json.loads(os.environ.get("CHAOS_LINKS", "{}")))
    if flaw := os.environ.get("CHAOS_FLAW"):
        FLAWS[flaw]()
