"""Logs on standard error, as text or as JSON lines. Put users' text in them with `%r`."""

import json
import logging
from datetime import UTC, datetime

# These narrate each retry and each step of starting up. rfsstream reports what matters itself.
# Faust's services log under the module that subclasses them.
_TALKATIVE = ("aiokafka", "faust", "mode", "rfsstream.worker.app", "numba", "httpx", "httpcore")


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            fields["exception"] = self.formatException(record.exc_info)
        return json.dumps(fields)


def configure_logs(log_format: str, level: str) -> None:
    handler = logging.StreamHandler()
    text = logging.Formatter("%(asctime)s %(levelname)s %(message)s")
    handler.setFormatter(_JsonFormatter() if log_format == "json" else text)
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)
    logging.captureWarnings(True)
    for name in _TALKATIVE:
        # Never DEBUG: at that level aiokafka logs whole requests, passwords included.
        logging.getLogger(name).setLevel(logging.INFO if level == "debug" else logging.CRITICAL)
