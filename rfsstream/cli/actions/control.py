"""The work of `rfsstream reset`, `mute` and `unmute`."""

import asyncio
import sys
import time

import typer

from rfsstream.admin.commands import give
from rfsstream.cli.terminal import plain
from rfsstream.config import Config
from rfsstream.errors import InputError, RfsstreamError, SettingsError
from rfsstream.kafka.client import connect
from rfsstream.pipeline.control.commands import AddMute, Command, Receipt, Reset, Unmute, new_id
from rfsstream.pipeline.decoding.validation import check_key
from rfsstream.pipeline.globs import literal_prefix, matcher
from rfsstream.pipeline.settings.mutes import Mute, checked, mute_time
from rfsstream.pipeline.timegrid import is_bare_number, parse_duration, parse_zone, rfc3339
from rfsstream.pipeline.wording import counted
from rfsstream.worker.changelog import Changelog

_FEW_KEYS = 10  # more than this are not reset unasked


def reset_keys(config: Config, glob: str, is_confirmed: bool) -> None:
    _check_glob(glob)
    must_count = not is_confirmed and literal_prefix(glob) != glob
    count = asyncio.run(_count_keys(config, glob if must_count else None))
    if count > _FEW_KEYS:
        _confirm(f"'{plain(glob)}' matches {count:,} keys")
    now = time.time()
    if receipts := apply(config, Reset(id=new_id(now), time=now, match=glob)):
        done = sum(receipt.changed for receipt in receipts)
        say(f"reset {counted(done, 'key')}" + f": no key matches '{glob}'" * (not done))


def mute_keys(
    config: Config, glob: str, start: str | None, until: str | None, length: str | None
) -> None:
    _check_glob(glob)
    zone, now = parse_zone(config.timezone), time.time()
    frames = config.window is not None and is_bare_number(config.window)
    if (until is None) == (length is None):
        raise SettingsError("say when the mute ends: give either --until TIME or --for 2h")
    if frames and start is None:
        raise SettingsError("--from: give a frame number, since frames have no 'now'")
    first = int(now) if start is None else mute_time(start, "--from", zone, frames)
    if length is None:
        end = mute_time(until or "", "--until", zone, frames)
    elif is_bare_number(length) and not frames:
        raise SettingsError(f"--for: give {length} a unit, as in {length}m or {length}h")
    else:
        end = first + parse_duration(length, "--for")
    checked(Mute(glob, first, end))
    if apply(config, AddMute(id=new_id(now), time=now, match=glob, start=first, until=end)):
        shown = [f"{moment:.15g}" if frames else rfc3339(moment) for moment in (first, end)]
        say(f"muted '{glob}' from {shown[0]} until {shown[1]}")


def unmute_keys(config: Config, glob: str) -> None:
    _check_glob(glob)
    now = time.time()
    if receipts := apply(config, Unmute(id=new_id(now), time=now, match=glob)):
        done = max(receipt.changed for receipt in receipts)  # each partition has a copy
        advice = f": none has a glob that '{glob}' matches. 'rfsstream mutes' lists them"
        say(f"removed {counted(done, 'mute')}" + advice * (not done))


def apply(config: Config, command: Command) -> list[Receipt]:
    """Each partition's receipt. If it is not yet applied, this says so and gives none."""
    waiting = f"waiting for the workers; the {command.name} stays queued if you interrupt this"
    delivery = asyncio.run(give(config, command, lambda: say(waiting)))
    if error := next((receipt.error for receipt in delivery.receipts if receipt.error), None):
        raise RfsstreamError(f"the {command.name} was refused: {error}")
    if delivery.is_applied:
        return delivery.receipts
    if delivery.unknown:
        say(f"the {command.name} is queued, and cannot be followed further: {delivery.unknown}")
    else:
        done = f" ({len(delivery.receipts)} of {delivery.partitions} partitions have applied it)"
        say(
            f"the {command.name} is queued until a worker named {config.name!r} runs"
            + done * bool(delivery.receipts)
        )
    if delivery.is_new_name:
        say(f"warning: no worker named {config.name!r} has run here: check --name")
    return []


def say(text: str) -> None:
    print(plain(text), file=sys.stderr)


def _check_glob(glob: str) -> None:
    try:
        check_key(glob)
    except InputError as error:
        raise SettingsError(f"GLOB: {error}") from error
    if not glob:
        raise SettingsError("GLOB: it is empty; for every key, give '*'")


async def _count_keys(config: Config, glob: str | None) -> int:
    """Even with nothing to count, this refuses a name that no worker has had."""
    async with connect(config) as client:
        changelog = await Changelog.open(client, config)
        if glob is None:
            return 0
        numbers, matches = range(changelog.partitions), matcher(glob)
        return sum([len(await changelog.keys(number, matches)) for number in numbers])


def _confirm(finding: str) -> None:
    if not (sys.stdin and sys.stdin.isatty()):
        raise SettingsError(f"{finding}: give --yes to reset them all. Nothing was reset")
    if not typer.confirm(f"{finding}. Forget all that they have learned?", err=True):
        raise RfsstreamError("nothing was reset")
