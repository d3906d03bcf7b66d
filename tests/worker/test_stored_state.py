"""State of every released format opens whole, and leads to the results that it then led to."""

import gzip
import json
import tarfile

import pytest

from rfsstream.pipeline.settings.rules import Recipe
from rfsstream.pipeline.state.entries import FORMAT_VERSION, KEY
from rfsstream.pipeline.state.inspection import describe_key
from rfsstream.worker.progress import PROGRESS, PartitionProgress, recipe_name
from rfsstream.worker.store import ChangelogOffset, PartitionStore
from tests.support.driver import START, Driver
from tests.support.paths import FIXTURES
from tests.support.record_state import carry_on


def leaves(value, path=""):
    if isinstance(value, list | dict):
        for name, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(inner, f"{path}/{name}")
    else:
        yield path, value


def test_every_format_has_a_fixture():
    assert all((FIXTURES / f"state-v{n}").is_dir() for n in range(1, FORMAT_VERSION + 1))


@pytest.mark.parametrize("folder", sorted(FIXTURES.glob("state-v*")), ids=lambda path: path.name)
def test_stored_state_carries_on(folder, tmp_path):
    sequel = json.loads(gzip.decompress((folder / "sequel.json.gz").read_bytes()))
    with tarfile.open(folder / "rocksdb.tar.xz") as tar:
        for member in tar:
            (tmp_path / member.name).write_bytes(tar.extractfile(member).read())
    store, driver = PartitionStore(tmp_path), Driver(fit_apart=True, **sequel.pop("settings"))
    assert store.open() == ChangelogOffset("first", 100, START)
    driver.store.apply({name: store.get(name) for name in store.names(b"a", b"z", 1000)})
    store.close()
    assert {name[:1] for name in driver.store.entries} == set(b"k m p t v w".split())

    driver.restart()
    cache = driver.pipeline.cache
    keys = [name[len(KEY) :].decode() for name in driver.store.entries if name.startswith(KEY)]
    assert cache.get(PROGRESS, PartitionProgress).keys == len(keys)
    for key in keys:
        state = cache.find(key)
        recipe = cache.get(recipe_name(state.detector.fingerprint), Recipe)
        assert describe_key(key, state, recipe, frames=False)["baseline"]

    results = dict(leaves(carry_on(driver, sequel.pop("events"))))
    # Later releases may add fields, and other processors round differently.
    for path, value in leaves(sequel):
        expected = pytest.approx(value, rel=1e-6) if isinstance(value, float) else value
        assert results[path] == expected, path
    assert driver.restarted == []
