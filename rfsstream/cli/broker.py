"""`rfsstream broker`."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from rfsstream.cli.signals import interrupt_on_signals


def broker(
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The port on 127.0.0.1; 0 picks a free one.")
    ] = 9092,
    data_dir: Annotated[
        Path, typer.Option(file_okay=False, help="Where topics are kept, across restarts.")
    ] = Path("rfsstream-broker"),
) -> None:
    """Run a single-node Apache Kafka on loopback, until Ctrl-C or SIGTERM.

    Prints `ready HOST:PORT` once it serves clients. The first run fetches Kafka (45 MB).
    """
    from rfsstream.local.broker import LocalBroker

    interrupt_on_signals()
    with suppress(KeyboardInterrupt), LocalBroker(data_dir, port) as kafka:
        print(f"ready {kafka.address}", flush=True)
        kafka.watch()
