"""The base of detectors that are fitted once, to a model file or to each key's first windows."""

import hashlib
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Generic, NamedTuple, TypeVar, cast

import msgspec
import numpy as np

from rfsstream.detectors.blocks import FORMAT_1, Blocks, Stored, pack_blocks, read_blocks
from rfsstream.detectors.contract import (
    DEFERRED,
    SCORED,
    Batch,
    Context,
    Detector,
    DetectorSettings,
    Findings,
    Kind,
)
from rfsstream.errors import FitError, StateError
from rfsstream.stats.arrays import Floats

MIN_WINDOWS = 10  # the shortest history that a distribution is fitted to
# A key's state must fit a Kafka record, so a history this large is fitted without waiting for more.
MAX_HISTORY_BYTES = 4 << 20

_BLOCK, _VERSION = "fit", 1  # a key's one block of state

# Format 1 fingerprinted these settings even at their defaults, and stored keys are known by that.
# Never add to this table.
_ALWAYS_IN_FINGERPRINT = {
    "ranking": "fit_windows rate mean covariance",
    "janossy": "fit_windows density components bandwidth box_cox lengths trials region",
    "exceedance": "fit_windows density components bandwidth box_cox method threshold scale rate "
    "online span",
    "density": "fit_windows variance limits bins min_points",
    "count-chart": "fit_windows method shift removal_alpha training_rows outside",
}

# Decoded models are kept between batches, up to this many of up to this size.
_CACHED_MODELS, _CACHED_MODEL_BYTES = 2048, 8 << 10


class Window(NamedTuple):
    kind: Kind
    values: Floats  # a row for each point, or one row of counts or density values
    local_time: float = float("nan")
    exposure: float = 1.0


class CheckResult(NamedTuple):
    """One row of `Findings.checks`."""

    p_value: float
    observed: float = float("nan")
    expected: float = float("nan")
    low: float = float("nan")
    high: float = float("nan")
    feature: float = float("nan")
    direction: float = float("nan")


class WindowResult(NamedTuple):
    statistic: float
    p_value: float
    cause: str
    checks: Mapping[str, CheckResult]


class FittedSettings(DetectorSettings, frozen=True, kw_only=True):
    fit_windows: Annotated[
        int,
        msgspec.Meta(ge=2, le=100_000, description="Without a model, windows that a key fits to"),
    ] = 100


class Model(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """Fitted parameters, as plain JSON values. Check consistency in `__post_init__`."""

    kind: Kind
    dimension: Annotated[int, msgspec.Meta(ge=0)]


SettingsT = TypeVar("SettingsT", bound=FittedSettings)
ModelT = TypeVar("ModelT", bound=Model)


@dataclass(frozen=True)
class Fit(Generic[ModelT]):
    """A model, and diagnostics to assess it by: figures, lists, or tables as lists of dicts."""

    model: ModelT
    diagnostics: dict[str, Any] = field(default_factory=dict)


class _State(msgspec.Struct, array_like=True):
    kind: Kind = "points"
    dimension: int = 0
    history: list[bytes] = []
    model: bytes | None = None
    memory: list[float] = []
    problem: str | None = None  # why the last fit failed


class FittedDetector(Detector[SettingsT], Generic[SettingsT, ModelT]):
    """Subclasses say how to `digest`, `fit` and `score`; this class keeps the history."""

    model_type: ClassVar[type[Model]]

    def __init__(self, settings: SettingsT, context: Context, model: ModelT | None = None) -> None:
        super().__init__(settings, context)
        self.model = model

    @abstractmethod
    def digest(self, window: Window) -> Floats:
        """What `fit` needs of a window: a flat array of bounded size, whatever the point order."""

    @abstractmethod
    def fit(self, digests: Sequence[Floats], kind: Kind, dimension: int) -> Fit[ModelT]:
        """Learn from in-control history, or raise a `FitError` that says what is needed."""

    @abstractmethod
    def score(self, model: ModelT, window: Window, memory: list[float]) -> WindowResult | None:
        """Score one window, or return None while still warming up.

        `memory` starts empty and may be changed in place, to carry a bounded amount over to the
        key's next window.
        """

    def checked_fit(self, digests: Sequence[Floats], kind: Kind, dimension: int) -> Fit[ModelT]:
        """`fit`, but a model that cannot be stored and read back is a `FitError` too."""
        try:
            fit = self.fit(digests, kind, dimension)
            stored = msgspec.json.decode(msgspec.json.encode(fit.model), type=self.model_type)
        except (ArithmeticError, ValueError) as error:
            raise FitError(
                f"the history is too degenerate to fit {self.name} to ({error}): "
                "it needs windows whose values vary, on a moderate scale"
            ) from error
        return Fit(cast(ModelT, stored), fit.diagnostics)

    def refusal(self, kind: Kind, dimension: int) -> str | None:
        model = self.model
        if model and (kind != model.kind or dimension not in (0, model.dimension)):
            return (
                f"the model was fitted to {model.kind} of dimension {model.dimension}, "
                f"not to {kind} of dimension {dimension}"
            )
        return super().refusal(kind, dimension)

    def fingerprint(self) -> str:
        """A setting counts only where it is not at its default, so adding one restarts no key."""
        defaults = self.settings_type()
        settings = {
            name: value
            for name, value in msgspec.structs.asdict(self.settings).items()
            if value != getattr(defaults, name)
            or name in _ALWAYS_IN_FINGERPRINT.get(self.name, "").split()
        }
        return hashlib.sha256(msgspec.json.encode([settings, self.model])).hexdigest()

    def observe(self, batch: Batch, states: list[bytes]) -> Findings:
        findings = Findings.blank(len(batch), len(self.checks))
        keys = list(map(_read_state, states))
        models = [self._model_of(key) for key in keys]
        offsets = batch.offsets.tolist()
        columns = (batch.key_index, batch.learn, batch.local_time, batch.exposure)
        for row, (owner, learn, time, exposure) in enumerate(
            zip(*(column.tolist() for column in columns), strict=True)
        ):
            key, model = keys[owner], models[owner]
            values = batch.values[offsets[row] : offsets[row + 1]]
            window = Window(batch.kind, values, time, exposure)
            if model is not None:
                result = self.score(model, window, key.memory if learn else key.memory.copy())
                if result is not None:
                    self._record(result, findings, row)
            elif self._is_full(key.history):
                findings.status[row] = DEFERRED
            else:
                if key.problem:
                    findings.notes[row] = key.problem
                if learn:
                    key.kind, key.dimension = batch.kind, batch.dimension
                    key.history.append(np.asarray(self.digest(window), np.float64).tobytes())
        states[:] = map(_write_state, keys)
        return findings

    def train(self, state: bytes) -> bytes:
        key = _read_state(state)
        try:
            fit = self.checked_fit(list(map(np.frombuffer, key.history)), key.kind, key.dimension)
        except FitError as error:
            # Forget the older half, so that the next try comes after fresh windows.
            key.history, key.problem = key.history[(len(key.history) + 1) // 2 :], str(error)
        else:
            key.history, key.problem, key.model = [], None, msgspec.msgpack.encode(fit.model)
        return _write_state(key)

    def describe(self, state: bytes, kind: Kind, dimension: int) -> Mapping[str, Any]:
        key = _read_state(state)
        if (model := self._model_of(key)) is not None:
            return {"warming_up": False, "model": msgspec.to_builtins(model)}
        progress = {"windows": len(key.history), "windows_needed": self.settings.fit_windows}
        return {"warming_up": True, **progress, "problem": key.problem}

    def _model_of(self, key: _State) -> ModelT | None:
        if not key.model:
            return self.model
        decode = _decode_cached if len(key.model) <= _CACHED_MODEL_BYTES else _decode
        return cast(ModelT, decode(key.model, self.model_type))

    def _is_full(self, history: list[bytes]) -> bool:
        return (
            len(history) >= self.settings.fit_windows or sum(map(len, history)) > MAX_HISTORY_BYTES
        )

    def _record(self, result: WindowResult, findings: Findings, row: int) -> None:
        findings.status[row] = SCORED
        findings.statistic[row], findings.p_value[row] = result.statistic, result.p_value
        for column, spec in enumerate(self.checks):
            if spec.name in result.checks:
                findings.checks[row, column] = result.checks[spec.name]
            if spec.name == result.cause:
                findings.cause[row] = column


def _read_state(state: bytes) -> _State:
    block = read_blocks(state, {_BLOCK: _VERSION}, [_name_format_1]).get(_BLOCK)
    return _decode(block.data, _State) if block else _State()


def _write_state(key: _State) -> bytes:
    return pack_blocks({_BLOCK: Stored(_VERSION, msgspec.msgpack.encode(key))})


def _name_format_1(blocks: Blocks) -> None:
    if FORMAT_1 in blocks:
        blocks[_BLOCK] = blocks.pop(FORMAT_1)


def _decode(data: bytes, as_type: type[Any]) -> Any:
    try:
        return msgspec.msgpack.decode(data, type=as_type)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise StateError(f"a key's state cannot be read: {error}") from error


_decode_cached = lru_cache(_CACHED_MODELS)(_decode)
