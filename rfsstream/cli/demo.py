"""`rfsstream demo` and `rfsstream compile`: the commands of a first run."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from rfsstream.cli.options import KafkaOptions, config_from, flag


def demo(
    kafka: KafkaOptions,
    keep: Annotated[
        bool, typer.Option("--keep", help="Leave the broker and worker running, until Ctrl-C.")
    ] = False,
    report: Annotated[
        Path, flag("FILE.html", "Write the report here. Default: rfsstream-demo.html.")
    ] = Path("rfsstream-demo.html"),
    feed: Annotated[
        bool, typer.Option("--feed", help="Only replay the flights into --broker, without end.")
    ] = False,
) -> None:
    """Find the bad days of New York's airports in 2013, through a real broker and worker."""
    from rfsstream.cli.actions.demo import feed_flights, tour
    from rfsstream.errors import SettingsError

    if feed:
        feed_flights(config_from(kafka))
    elif kafka != KafkaOptions():
        raise SettingsError("the demo starts a broker of its own; Kafka's flags go with --feed")
    else:
        tour(report, keep)


def compile_detectors() -> None:
    """Compile every detector now, so that no first start has to, as when building an image."""
    from rfsstream.detectors.registry import DETECTORS, build_detector
    from rfsstream.pipeline.precompiling import compile_kernels

    for name in DETECTORS:
        compile_kernels(build_detector(name))
        print(f"compiled {name}", file=sys.stderr)
