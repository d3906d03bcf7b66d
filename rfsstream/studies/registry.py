"""Studies by name. Each is imported only when it is run."""

from pkgutil import resolve_name

from rfsstream.errors import SettingsError, needs_extra, suggest
from rfsstream.studies.study import Options, Progress, Result, no_progress

STUDIES = {
    "sequential-rfs": "rfsstream.studies.sequential_rfs.experiment:run",
    "variance": "rfsstream.studies.variance.experiment:run",
    "temperature": "rfsstream.studies.temperature:run",
    "density": "rfsstream.studies.density.experiment:run",
    "count-charts": "rfsstream.studies.count_charts:run",
}


def run_study(name: str, options: Options, progress: Progress = no_progress) -> Result:
    if name not in STUDIES:
        raise SettingsError(f"there is no study called {name!r}; {suggest(name, STUDIES)}")
    with needs_extra("studies"):
        result: Result = resolve_name(STUDIES[name])(options, progress)
    return result
