import asyncio

import pytest

from rfsstream.worker.turns import Turns


@pytest.mark.parametrize(("patience", "most"), [(60, 2), (0.001, 5)])
def test_partitions_overlap_only_when_turns_take_too_long(patience, most):
    async def crowd():
        turns, inside, sizes = Turns(), set(), []

        async def work(number):
            async with turns.take(patience):
                inside.add(number)
                sizes.append(len(inside))
                await asyncio.sleep(0.3)
                inside.remove(number)

        await asyncio.gather(*map(work, range(5)))
        return max(sizes)

    assert asyncio.run(crowd()) == most
