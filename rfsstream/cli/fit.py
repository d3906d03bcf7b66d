"""`rfsstream fit`."""

from pathlib import Path
from typing import Annotated

from rfsstream.cli.options import (
    ConfigOption,
    DetectorOptions,
    Files,
    PointOptions,
    TableOptions,
    config_from,
    flag,
)


def fit(
    files: Files,
    output: Annotated[Path, flag("MODEL.json", "Write the model here.", "--output", "-o")],
    config: ConfigOption,
    detector: DetectorOptions,
    points: PointOptions,
    table: TableOptions,
    only_key: Annotated[
        str | None, flag("KEY", "Fit to this key alone, with its settings from the config file.")
    ] = None,
) -> None:
    """Learn a model from in-control history, to use with --model.

    For the detectors ranking, janossy, exceedance, density and count-chart. The windows of all
    keys are pooled into one model, unless --only-key chooses one.
    """
    from rfsstream.cli.actions.fit import fit_files

    fit_files(files, config_from(config, detector, points), table, output, only_key)
