"""Detectors by name. Each is imported only when it is used."""

from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Any

import msgspec
import msgspec.inspect

from rfsstream.detectors.contract import Context, Detector
from rfsstream.detectors.fitted import FittedDetector
from rfsstream.errors import SettingsError, suggest

DETECTORS = {
    "calibrated": "rfsstream.detectors.calibrated:Calibrated",
    "predictive-check": "rfsstream.detectors.predictive_check:PredictiveCheck",
    "ranking": "rfsstream.detectors.ranking:Ranking",
    "janossy": "rfsstream.detectors.janossy:Janossy",
    "exceedance": "rfsstream.detectors.exceedance:Exceedance",
    "density": "rfsstream.detectors.density:Density",
    "count-chart": "rfsstream.detectors.count_chart:CountChart",
}


def detector_class(name: str) -> type[Detector[Any]]:
    if name not in DETECTORS:
        raise SettingsError(f"detector: there is none called {name!r}; {suggest(name, DETECTORS)}")
    found: type[Detector[Any]] = resolve_name(DETECTORS[name])
    return found


def build_detector(
    name: str,
    settings: Mapping[str, Any] | None = None,
    context: Context | None = None,
    model: Mapping[str, Any] | None = None,
) -> Detector[Any]:
    """Check the settings (and the model's parameters, if any) and make the detector."""
    cls, settings, context = detector_class(name), settings or {}, context or Context()
    known = cls.settings_type.__struct_fields__
    for setting in settings:
        if setting not in known:
            raise SettingsError(f"{name} has no setting {setting!r}; {suggest(setting, known)}")
    if context.season is not None and not cls.seasonal:
        raise SettingsError(f"season: the {name} detector has no seasonal baselines")
    if context.longer_seasons and not cls.several_seasons:
        raise SettingsError(f"season: the {name} detector takes only one")
    settings = _as_lists(settings, cls.settings_type)
    checked = _convert(settings, cls.settings_type, f"a setting of {name} is wrong")
    if model is None:
        return cls(checked, context)
    if not issubclass(cls, FittedDetector):
        raise SettingsError(f"model: the {name} detector starts by itself and takes no model")
    return cls(checked, context, _convert(model, cls.model_type, f"the {name} model is wrong"))


def _as_lists(settings: Mapping[str, Any], settings_type: type[Any]) -> dict[str, Any]:
    """Let one value stand for a list of one, as in `--set checks=count`."""
    lists = {
        field.name
        for field in msgspec.inspect.type_info(settings_type).fields  # type: ignore[attr-defined]
        if isinstance(getattr(field.type, "type", field.type), msgspec.inspect.CollectionType)
    }
    return {
        name: [value] if name in lists and isinstance(value, str | int | float) else value
        for name, value in settings.items()
    }


def _convert(values: Mapping[str, Any], as_type: type[Any], problem: str) -> Any:
    try:
        return msgspec.convert(values, as_type)
    except msgspec.ValidationError as error:
        raise SettingsError(f"{problem}: {str(error).replace('$.', '')}") from error
