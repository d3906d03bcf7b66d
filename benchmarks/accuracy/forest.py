"""Amazon's Random Cut Forest, run in Java. It needs a JDK and Maven."""

import shutil
import subprocess
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path

import numpy as np
from platformdirs import user_cache_path

from rfsstream.stats.arrays import Bools, Floats

NAME = "Random Cut Forest"

_ARTIFACTS, _VERSION = ("core", "parkservices"), "3.8.0"


@cache
def _class_path() -> str:
    if not (shutil.which("javac") and shutil.which("mvn")):
        raise SystemExit(f"{NAME} needs a JDK (17 or later) and Maven; or give --no-peers")
    folder = user_cache_path("rfsstream", appauthor=False) / "forest"
    folder.mkdir(parents=True, exist_ok=True)
    for artifact in _ARTIFACTS:
        if not (folder / f"randomcutforest-{artifact}-{_VERSION}.jar").exists():
            name = f"software.amazon.randomcutforest:randomcutforest-{artifact}:{_VERSION}"
            copy = ["dependency:copy", f"-Dartifact={name}", f"-DoutputDirectory={folder}"]
            subprocess.run(["mvn", "--batch-mode", "--quiet", *copy], cwd=folder, check=True)
    return f"{folder}/*"


def _run(lines: Iterable[str]) -> Floats:
    command = [
        "java",
        "-XX:+UseSerialGC",
        "-cp",
        _class_path(),
        Path(__file__).with_name("Forest.java"),
    ]
    output = subprocess.check_output(command, input="\n".join(lines), text=True)
    return np.array(output.split(), dtype=np.float64)


def _lines(table: Floats) -> list[str]:
    return [" ".join(map(repr, row)) for row in table.reshape(len(table), -1).tolist()]


def scores(tables: Sequence[Floats]) -> list[Floats]:
    """A new forest for each table of windows × inputs. Scores are 0 during warm-up."""
    found = _run(line for table in tables for line in (f"new {table[0].size}", *_lines(table)))
    return np.split(found, np.cumsum([len(table) for table in tables])[:-1])


def planted_scores(table: Floats, plants: Sequence[tuple[int, Floats]]) -> tuple[Floats, Floats]:
    """The table's scores, and each plant's highest: its rows replace the table's from its start."""
    lines, owners = [f"new {table[0].size}"], []
    for window, line in enumerate(_lines(table)):
        for number in (n for n, (start, _) in enumerate(plants) if start == window):
            lines += ["fork", *_lines(plants[number][1]), "back"]
            owners += [number] * len(plants[number][1])
        lines.append(line)
        owners.append(-1)
    found, owner = _run(lines), np.array(owners)
    return found[owner < 0], np.array([found[owner == n].max() for n in range(len(plants))])


def threshold_like(scores: Floats, alarms: Bools) -> float:
    """With hindsight: the score above which the forest alarms as often as these alarms do."""
    return float(np.quantile(scores, 1 - alarms.mean()))
