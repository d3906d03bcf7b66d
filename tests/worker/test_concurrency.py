import asyncio

import pytest

from rfsstream.worker.concurrency import ConcurrencyLimit


@pytest.mark.parametrize(("patience", "most"), [(60, 2), (0.001, 5)])
def test_partitions_overlap_only_when_rounds_take_too_long(patience, most):
    async def crowd():
        limit, inside, sizes = ConcurrencyLimit(), set(), []

        async def work(number):
            async with limit.permit(patience):
                inside.add(number)
                sizes.append(len(inside))
                await asyncio.sleep(0.3)
                inside.remove(number)

        await asyncio.gather(*map(work, range(5)))
        return max(sizes)

    assert asyncio.run(crowd()) == most
