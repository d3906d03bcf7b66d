"""The commands that list what a deployment holds: `keys` and `incidents`."""

from typing import Annotated

import typer

from rfsstream.cli.options import ConfigOption, KafkaOptions, config_from, flag

Glob = Annotated[
    str,
    typer.Argument(
        metavar="[GLOB]", help="Only the keys that match, as in 'gate-*'.", show_default=False
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON even on a terminal.")]


def keys(config: ConfigOption, kafka: KafkaOptions, glob: Glob = "*", json: Json = False) -> None:
    """List each key's warm-up, expected count and incident."""
    from rfsstream.cli.actions.listing import print_keys

    print_keys(config_from(config, kafka), glob, json)


def incidents(
    config: ConfigOption,
    kafka: KafkaOptions,
    glob: Glob = "*",
    since: Annotated[
        str | None, flag("TIME|2h", "Add those resolved since this time, or in the last 2 hours.")
    ] = None,
    json: Json = False,
) -> None:
    """List the open incidents, the strongest first."""
    from rfsstream.cli.actions.listing import print_incidents

    print_incidents(config_from(config, kafka), glob, since, json)
