"""Putting the registered checks together: a key's blocks, and the table that the loop reads."""

from collections.abc import Collection
from functools import lru_cache, partial

import numpy as np

from rfsstream.detectors.blocks import Block, Bytes, RowLayout
from rfsstream.detectors.calibrated.calibration import TAIL
from rfsstream.detectors.calibrated.checks.interface import EXPLAIN, LEARN, RESET, RESULT, SCORE
from rfsstream.detectors.calibrated.checks.registry import CHECKS
from rfsstream.detectors.calibrated.compiling import Records
from rfsstream.detectors.calibrated.dispatch import TABLE_ROW
from rfsstream.detectors.calibrated.migrations import MIGRATIONS
from rfsstream.detectors.calibrated.state import Shape, shared_blocks


class KeyLayout(RowLayout):
    """The state of keys of one shape."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        kind = "points" if shape.features else "counts"
        self._checks = {n: row.check for n, row in enumerate(CHECKS) if kind in row.check.kinds}
        blocks = shared_blocks(shape)
        shared = [block.name for block in blocks]
        for check in self._checks.values():
            name = check.spec.name
            blocks.append(Block(name, check.version, check.state_type, check.state_count(shape)))
            blocks.append(Block(f"{name}.tail", 1, TAIL))
        super().__init__(blocks, [partial(migrate, shape) for migrate in MIGRATIONS])
        self.shared_starts = np.array([self.spans[name][0] for name in shared])

    def check_table(self, enabled: Collection[str]) -> Records:
        """This compiles the checks, or loads them from Numba's cache."""
        table = np.zeros(len(CHECKS), TABLE_ROW)
        for index, check in self._checks.items():
            row, name = table[index], check.spec.name
            row.score, row.explain = (
                SCORE.address_of(check.score),
                EXPLAIN.address_of(check.explain),
            )
            row.learn, row.reset = LEARN.address_of(check.learn), RESET.address_of(check.reset)
            row.state, row.tail = self.spans[name][0], self.spans[f"{name}.tail"][0]
            row.share, row.enabled = CHECKS[index].share, name in enabled
            row.needs_all_features = check.needs_all_features
            row.cumulative, row.always_explained = check.cumulative, check.always_explained
        return table

    def check_memory(self, most_points: int) -> tuple[Records, Bytes]:
        """A result and scratch bytes for each check."""
        size = max(check.scratch_bytes(self.shape, most_points) for check in self._checks.values())
        scratch = np.zeros((len(CHECKS), size // 8 + 1)).view(np.uint8)
        return np.zeros(len(CHECKS), RESULT), scratch


layout_for = lru_cache(maxsize=256)(KeyLayout)
