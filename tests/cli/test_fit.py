import json

import pytest

from tests.support.commands import run_program, write_events
from tests.support.detectors import in_control, poisson_patterns


@pytest.fixture
def model(tmp_path):
    return tmp_path / "model.json"


@pytest.fixture
def fit(tmp_path, model):
    def run(events, *flags):
        return run_program(
            "fit", write_events(tmp_path / "history.jsonl", events), "-o", model, *flags
        )

    return run


def keyed(key, patterns):
    return [{"key": key, "points": points} for points in patterns]


def parameters(model):
    return json.loads(model.read_text())["model"]


@pytest.mark.parametrize(
    ("name", "kind", "dimension"),
    [
        ("ranking", "points", 2),
        ("janossy", "points", 2),
        ("exceedance", "points", 2),
        ("density", "density", 20),
        ("count-chart", "counts", 2),
    ],
)
def test_a_model_scores_as_a_key_that_fitted_itself(
    fit, model, tmp_path, rng, name, kind, dimension
):
    windows = in_control(rng, kind, dimension, 110)
    events = [{kind: window if kind == "points" else window[0]} for window in windows]
    assert fit(events[:100], "--detector", name).status == 0
    stream = write_events(tmp_path / "stream.jsonl", events)
    with_model = run_program("score", stream, "--model", model).json_lines()
    by_itself = run_program("score", stream, "--detector", name).json_lines()
    assert (with_model[0]["status"], by_itself[0]["status"]) == ("scored", "warming_up")
    assert with_model[100:] == by_itself[100:]


def test_a_table_gives_diagnostics_by_feature_name(tmp_path, model, rng):
    rows = [f"{row // 5},{x},7" for row, x in enumerate(rng.normal(size=200))]
    table = tmp_path / "points.csv"
    table.write_text("\n".join(["frame,width,depth", *rows]))
    flags = [
        "--time",
        "frame",
        "--features",
        "width,depth",
        "--window",
        "1",
        "--detector",
        "ranking",
    ]
    lines = [
        line.split() for line in run_program("fit", table, "-o", model, *flags).out.splitlines()
    ]
    assert ["windows", "40"] in lines
    assert ["depth", "7", "0", "no"] in lines
    assert json.loads(model.read_text())["features"] == ["width", "depth"]


def test_keys_are_pooled_unless_one_is_chosen(fit, model, rng):
    events = keyed("quiet", rng.normal(size=(90, 4, 2))) + keyed(
        "busy\x1b", rng.normal(size=(10, 44, 2))
    )
    pooled = fit(events, "--detector", "ranking")
    assert parameters(model)["rate"] == 8
    assert "2 keys were pooled" in pooled.err
    assert "alarms on 10 of its own 100 windows" in pooled.err
    assert ["busy\\x1b", "10", "1"] in [line.split() for line in pooled.out.splitlines()]
    assert "alarms on" not in fit(events, "--detector", "ranking", "--only-key", "quiet").err
    assert parameters(model)["rate"] == 4
    assert "did you mean 'quiet'" in fit(events, "--detector", "ranking", "--only-key", "quite").err


@pytest.mark.parametrize("table", ["", '[[keys]]\nmatch = "a*"\n'])
def test_the_config_may_name_the_model_that_is_to_be_written(fit, model, tmp_path, rng, table):
    config = tmp_path / "config.toml"
    config.write_text(f'{table}detector = "ranking"\nmodel = "model.json"')
    for points in (3, 6):  # the second fit replaces the first
        events = keyed("a", rng.normal(size=(20, points, 2)))
        assert fit(events, "--config", config, "--only-key", "a").status == 0
        assert parameters(model)["rate"] == points


def test_unusable_events_are_skipped_and_counted(fit, model, rng):
    good = [{"points": []}, *({"points": points} for points in rng.normal(size=(19, 20, 2)))]
    bad = [{"points": [[1, 2, 3]]}, {"counts": [1]}, {"points": [[1e200, 0]]}]
    run = fit(good + bad, "--detector", "ranking")
    assert all(reason in run.err for reason in ("wrong_dimension", "wrong_kind", "bad_value"))
    assert parameters(model)["rate"] == 19


@pytest.mark.parametrize("name", ["ranking", "janossy", "exceedance", "density"])
@pytest.mark.parametrize("history", [[[[1, 2]]], [[]] * 200, [[[1, 2]] * 9] * 200])
def test_poor_history_says_what_is_needed_and_keeps_the_old_model(fit, model, name, history):
    model.write_text("the old model")
    run = fit(keyed("a", history), "--detector", name)
    assert run.status == 1
    assert "need" in run.err.splitlines()[-1]
    assert model.read_text() == "the old model"


@pytest.mark.parametrize("flags", [[], ["--detector", "predictive-check"]])
def test_a_self_starting_detector_is_a_usage_error(fit, rng, flags):
    run = fit(keyed("a", poisson_patterns(rng, 5)), *flags)
    assert run.status == 2
    assert "starts by itself" in run.err
    assert "ranking, janossy" in run.err


def test_it_never_writes_over_its_input(tmp_path, rng):
    history = write_events(tmp_path / "history.jsonl", keyed("a", poisson_patterns(rng, 20)))
    before = history.read_bytes()
    assert run_program("fit", history, "-o", history, "--detector", "ranking").status == 2
    assert history.read_bytes() == before
