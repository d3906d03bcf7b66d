"""The work of `rfsstream feedback`."""

import asyncio
import sys

from rfsstream.admin.alarm_history import is_known
from rfsstream.cli.terminal import plain
from rfsstream.config import Config
from rfsstream.errors import RfsstreamError
from rfsstream.kafka.publishing import send_feedback
from rfsstream.pipeline.messages import Verdict


def record_verdict(config: Config, identity: str, verdict: Verdict) -> None:
    """An unknown id is recorded too: Kafka may have deleted its alarm."""
    asyncio.run(send_feedback(config, identity, verdict))
    print("verdict recorded", file=sys.stderr)
    try:
        if asyncio.run(is_known(config, identity)):
            return
        warning = (
            f"no such alarm is known: none that Kafka holds has the id or incident '{identity}'"
        )
    except RfsstreamError as error:
        warning = f"cannot check that there is such an alarm: {error}"
    print(f"warning: {plain(warning)}", file=sys.stderr)
