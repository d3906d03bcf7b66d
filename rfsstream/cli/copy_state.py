"""The command `copy-state`."""

from enum import StrEnum
from typing import Annotated

import typer

from rfsstream.cli.options import ConfigOption, KafkaOptions, config_from, flag


class Partitioner(StrEnum):
    MURMUR2 = "murmur2"
    CRC32 = "crc32"
    FNV1A = "fnv1a"


def copy_state(
    config: ConfigOption,
    kafka: KafkaOptions,
    to: Annotated[str, flag("NAME", "The new pipeline's name.")],
    partitions: Annotated[
        int, typer.Option(metavar="N", min=1, max=10_000, help="How many its topics have.")
    ],
    replication: Annotated[int | None, flag("N", "For its topics. Default: the cluster's.")] = None,
    partitioner: Annotated[
        Partitioner | None,
        typer.Option(help="How producers will place keys. Default: as they have so far."),
    ] = None,
) -> None:
    """Start another pipeline from this one's state.

    Stop the producers, let the workers read to the end, and stop them. Then copy, and start the
    producers and workers under the new name. If the copy is cut short, run it again.
    """
    from rfsstream.cli.actions.copy_state import copy_and_report

    chosen = partitioner.value if partitioner else None
    copy_and_report(config_from(config, kafka), to, partitions, replication, chosen)
