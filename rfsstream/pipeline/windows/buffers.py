"""Where open windows keep their points, so that a key's own entry stays small.

A full chunk of a window's points is an entry of its own. So is a page of neighbouring windows, when
very many lie ahead of the key's clock, as in a backlog of forwarded points.
"""

import math

import msgspec
import numpy as np

from rfsstream.errors import InputError
from rfsstream.pipeline.decoding.points import Point
from rfsstream.pipeline.limits import MAX_POINTS
from rfsstream.pipeline.state.cache import StateCache
from rfsstream.pipeline.state.entries import POINTS
from rfsstream.pipeline.state.model import OpenWindow, WindowingBlock
from rfsstream.stats.arrays import Floats

_CHUNK_BYTES = 2048
_PAGE = 64  # windows
_MOST_AHEAD = 4 * _PAGE
_PAGE_NUMBER = 0xFFFFFFFF  # in place of a chunk's
_PAGES = msgspec.msgpack.Decoder(dict[int, OpenWindow])


class Buffers:
    """`in_grace` is how many windows can be open behind a key's clock."""

    def __init__(self, cache: StateCache, in_grace: int) -> None:
        self._cache, self._most_open = cache, in_grace + _MOST_AHEAD

    def append(self, block: WindowingBlock, index: int, point: Point) -> None:
        if (window := block.open.get(index)) is None:
            if index // _PAGE in block.pages:
                self._load(point.key, block, index // _PAGE)
            window = block.open.setdefault(index, OpenWindow())
            if len(block.open) > self._most_open:
                self._spill(point.key, block, index // _PAGE)
        if block.aggregation == "points" and window.points >= MAX_POINTS:
            raise InputError(
                f"the window already has {MAX_POINTS:,} points; use a shorter one",
                "too_many_points",
            )
        window.points += 1
        if block.aggregation == "points" or not window.tail:
            window.tail += point.values
        else:
            window.tail = (np.frombuffer(window.tail) + np.frombuffer(point.values)).tobytes()
        if block.last_with_points is None and (
            window.earliest is None or point.time < window.earliest
        ):
            window.earliest = point.time
        if point.label and window.label != "anomalous":
            window.label = point.label
        if len(window.tail) >= _CHUNK_BYTES:
            self._cache.put(_name(point.key, index, window.chunks), window.tail)
            window.chunks, window.tail = window.chunks + 1, b""

    def earliest(self, key: str, block: WindowingBlock, stop: float) -> list[int]:
        """Some of the first open windows before `stop`, in order, and ready for `pop`."""
        if block.pages and _PAGE * (page := min(block.pages)) < stop:
            self._load(key, block, page)
            stop = min(stop, _PAGE * (page + 1))
        return sorted([index for index in block.open if index < stop])

    def pop(self, key: str, block: WindowingBlock, index: int) -> tuple[OpenWindow, Floats]:
        """Remove the window, and return it with its points."""
        window = block.open.pop(index)
        values = window.tail
        if window.chunks:
            names = (_name(key, index, number) for number in range(window.chunks))
            values = b"".join([*map(self._cache.pop_chunk, names), values])
        return window, np.frombuffer(values).reshape(-1, block.dimension)

    def _load(self, key: str, block: WindowingBlock, page: int) -> None:
        block.pages.remove(page)
        block.open |= _PAGES.decode(self._cache.pop_chunk(_name(key, page, _PAGE_NUMBER)))

    def _spill(self, key: str, block: WindowingBlock, in_use: int) -> None:
        near = (block.next_window + self._most_open - _MOST_AHEAD) // _PAGE
        pages: dict[int, dict[int, OpenWindow]] = {}
        for index in list(block.open):
            if near < index // _PAGE != in_use:
                pages.setdefault(index // _PAGE, {})[index] = block.open.pop(index)
        for page, windows in pages.items():
            self._cache.put(_name(key, page, _PAGE_NUMBER), msgspec.msgpack.encode(windows))
        block.pages += pages


def first_open(block: WindowingBlock) -> float:
    """No window before this one is open. It is infinite if none is."""
    return min(min(block.open, default=math.inf), _PAGE * min(block.pages, default=math.inf))


def _name(key: str, index: int, number: int) -> bytes:
    return POINTS + key.encode() + index.to_bytes(8, signed=True) + number.to_bytes(4)
