from contextlib import nullcontext
from datetime import UTC, datetime

import pytest

from rfsstream.config import make_rules, parse_config
from rfsstream.errors import SettingsError
from rfsstream.pipeline.batch import EventBatch
from rfsstream.pipeline.events import Event
from rfsstream.pipeline.offline.spacing import SeasonCheck
from rfsstream.pipeline.settings.seasons import parse_seasons

MONTHLY = EventBatch.of(
    [
        Event.of(key, "", datetime(2025, month, 1, tzinfo=UTC).timestamp(), "counts", [5])
        for month in range(1, 13)
        for key in "ab"
    ]
)


@pytest.mark.parametrize("given", ["1d,1w", "1w, 1d", ["1w", "24h", "1d"], [604_800, 86_400.0]])
def test_several_seasons_come_shortest_first(given):
    assert parse_seasons(given, 3600) == (86_400, 604_800)


def test_minutes_for_months_are_refused_with_the_remedy():
    with pytest.raises(SettingsError, match=r"two windows.*write 12mo"):
        make_rules(parse_config({"season": "12m", "window": "1mo"}))
    with pytest.raises(SettingsError, match=r"two windows.*write 12mo"):
        SeasonCheck(make_rules(parse_config({"season": "12m"}))).check(MONTHLY)


@pytest.mark.parametrize(("season", "fits"), [("12mo", True), ("2mo", True), ("1mo", False)])
def test_the_rows_show_how_long_a_season_must_be(season, fits):
    check = SeasonCheck(make_rules(parse_config({"season": season})))
    with nullcontext() if fits else pytest.raises(SettingsError, match="and 1mo is not"):
        check.check(MONTHLY)
