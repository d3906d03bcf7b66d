"""Giving a season more slots than it was stored with."""

from typing import NamedTuple

import numpy as np

from rfsstream.detectors.blocks import Blocks
from rfsstream.detectors.calibrated.state import COUNT_SLOT, Shape


class Target(NamedTuple):
    """What state is being migrated to."""

    shape: Shape
    slots: tuple[int, ...]  # for each season
    is_stretched: bool  # they span the season, and are not room for a step that is yet to be found


def resize_slots(target: Target, blocks: Blocks) -> None:
    for model, size in enumerate(target.slots, 1):
        if (block := blocks.get(name := f"{model}/count_slots")) is None:
            continue
        old = np.frombuffer(block.data, COUNT_SLOT).reshape(-1, target.shape.series)
        if not 0 < len(old) < size:
            continue
        if target.is_stretched:
            new = old[((np.arange(size) + 0.5) * len(old) / size).astype(int)]
        else:
            new = np.concatenate([old, np.zeros((size - len(old), old.shape[1]), COUNT_SLOT)])
        blocks[name] = block._replace(data=new.tobytes())
