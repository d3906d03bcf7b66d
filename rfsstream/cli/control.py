"""The commands that change a running pipeline: `reset`, `mute` and `unmute`; and `mutes`."""

from dataclasses import dataclass
from typing import Annotated

import typer

from rfsstream.cli.listing import Json
from rfsstream.cli.options import ConfigOption, KafkaOptions, config_from, flag

Glob = Annotated[str, typer.Argument(metavar="GLOB", help="The keys, as in 'gate-*'.")]


@dataclass(frozen=True)
class ZoneOption:
    timezone: Annotated[str | None, flag("ZONE", "For times with no offset. Default: UTC.")] = None


def reset(
    glob: Glob,
    config: ConfigOption,
    kafka: KafkaOptions,
    yes: Annotated[
        bool, typer.Option("--yes", "-y", help="Do not ask, however many keys match.")
    ] = False,
) -> None:
    """Forget what keys have learned, and resolve their incidents."""
    from rfsstream.cli.actions.control import reset_keys

    reset_keys(config_from(config, kafka), glob, yes)


def mute(
    glob: Glob,
    config: ConfigOption,
    kafka: KafkaOptions,
    zone: ZoneOption,
    start: Annotated[str | None, flag("TIME", "In event time. Default: now.", "--from")] = None,
    until: Annotated[str | None, flag("TIME", "The first moment that is not muted.")] = None,
    length: Annotated[str | None, flag("2h", "Instead of --until: how long.", "--for")] = None,
) -> None:
    """Keep keys from alarming and learning during planned work."""
    from rfsstream.cli.actions.control import mute_keys

    mute_keys(config_from(config, kafka, zone), glob, start, until, length)


def unmute(
    glob: Annotated[str, typer.Argument(metavar="GLOB", help="A mute's glob, or a glob of those.")],
    config: ConfigOption,
    kafka: KafkaOptions,
) -> None:
    """Remove mutes that the command mute made."""
    from rfsstream.cli.actions.control import unmute_keys

    unmute_keys(config_from(config, kafka), glob)


def mutes(config: ConfigOption, kafka: KafkaOptions, json: Json = False) -> None:
    """List the mutes, with those of --config."""
    from rfsstream.cli.actions.mutes import print_mutes

    print_mutes(config_from(config, kafka), json)
