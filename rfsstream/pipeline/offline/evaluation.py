"""Totals over many scores: the alarm rate, and accuracy where events carry labels."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice

from rfsstream.pipeline.messages import Alarm, Score
from rfsstream.pipeline.wording import counted

_KEYS_KEPT, _KEYS_SHOWN = 1000, 3


@dataclass
class Totals:
    events: int = 0
    scored: int = 0
    alarms: int = 0
    incidents: int = 0
    late: int = 0
    partial: int = 0
    muted: int = 0
    labelled: Counter[tuple[str, bool]] = field(default_factory=Counter)  # by label and alarm
    waiting: dict[str, str] = field(default_factory=dict)  # what some keys need to leave warm-up

    def add(self, scores: Iterable[Score], alarms: Iterable[Alarm]) -> None:
        self.incidents += sum(alarm.type == "opened" for alarm in alarms)
        for score in scores:
            self.events += 1
            self.late += score.late
            if score.muted:
                self.muted += 1
            elif score.partial:
                self.partial += 1
            elif score.status == "scored":
                self.scored += 1
                self.alarms += score.alarm
                self.waiting.pop(score.key, None)
                if score.label:
                    self.labelled[score.label, score.alarm] += 1
            elif score.message and (score.key in self.waiting or len(self.waiting) < _KEYS_KEPT):
                self.waiting[score.key] = score.message

    def lines(self, alphas: Iterable[float]) -> list[str]:
        asked = " and ".join(f"{100 * alpha:.3g}%" for alpha in sorted(set(alphas)))
        lines = [
            f"{counted(self.events, 'window')}: {self.scored:,} scored, "
            f"{self.events - self.scored - self.partial - self.muted:,} warming up"
            + f", {self.partial:,} partial (the input covers only part of them)"
            * bool(self.partial)
            + f", {self.muted:,} muted" * bool(self.muted),
            f"{counted(self.alarms, 'alarm')} in {counted(self.incidents, 'incident')}: "
            f"alarm rate {_share(self.alarms, self.scored)}, false-alarm rate asked for {asked}",
        ]
        if self.late:
            lines.append(f"{counted(self.late, 'event')} out of time order: not learned from")
        if self.labelled:
            false, caught = self.labelled["normal", True], self.labelled["anomalous", True]
            normal = false + self.labelled["normal", False]
            anomalous = caught + self.labelled["anomalous", False]
            lines.append(
                f"against labels: false-alarm rate {_share(false, normal)} ({false} of {normal}), "
                f"recall {_share(caught, anomalous)} ({caught} of {anomalous}), "
                f"precision {_share(caught, caught + false)} ({caught} of {caught + false})"
            )
        for key, message in islice(self.waiting.items(), _KEYS_SHOWN):
            lines.append(f"key {key!r} is still warming up: {message}")
        return lines


def _share(part: int, whole: int) -> str:
    return f"{part / whole:.2%}" if whole else "unknown"
