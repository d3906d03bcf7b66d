"""Generates the dashboards: python -m deploy.grafana.build"""

import json
from pathlib import Path
from string import ascii_uppercase
from typing import Any

from grafana_foundation_sdk.builders import bargauge, common, dashboard, prometheus, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models.common import (
    BarGaugeDisplayMode,
    LegendDisplayMode,
    LegendPlacement,
    VizOrientation,
)
from grafana_foundation_sdk.models.dashboard import (
    DashboardCursorSync,
    DashboardLinkType,
    DataSourceRef,
    FieldColorModeId,
    VariableRefresh,
)
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

FOLDER = Path(__file__).with_name("dashboards")
DATASOURCE = DataSourceRef(type_val="prometheus", uid="${datasource}")
JOB = 'job="$job"'


def rate(counter: str, by: str = "", where: str = "") -> str:
    selector = f"{JOB},{where}" if where else JOB
    return f"sum by ({by}) (rate({counter}{{{selector}}}[$__rate_interval]))"


def per_minute(counter: str, by: str = "", where: str = "") -> str:
    return f"60 * {rate(counter, by, where)}"


def gauge(name: str, by: str = "") -> str:
    return f"sum by ({by}) ({name}{{{JOB}}})"


def recorded(name: str) -> str:
    return f"job:rfsstream_{name}{{{JOB}}}"


def quantiles(histogram: str) -> dict[str, str]:
    buckets = rate(f"{histogram}_bucket", by="le")
    return {
        "median": f"histogram_quantile(0.5, {buckets})",
        "99th percentile": f"histogram_quantile(0.99, {buckets})",
    }


def _described(panel: Any, title: str, description: str) -> Any:
    return panel.title(title).description(description).datasource(DATASOURCE).span(8).height(9)


def lines(title: str, description: str, unit: str, series: dict[str, str]) -> timeseries.Panel:
    """A chart over time. `series` maps each legend to its query."""
    legend = common.VizLegendOptions().show_legend(True).placement(LegendPlacement.BOTTOM)
    panel = timeseries.Panel().unit(unit).min(0).legend(legend.display_mode(LegendDisplayMode.LIST))
    for letter, (name, query) in zip(ascii_uppercase, series.items(), strict=False):
        target = prometheus.Dataquery().ref_id(letter).expr(query).legend_format(name)
        panel.with_target(target.range())
    return _described(panel, title, description)


def bars(
    title: str, description: str, query: prometheus.Dataquery, orientation: VizOrientation
) -> bargauge.Panel:
    """One bar for each series, as it stands at the end of the time range."""
    panel = (
        bargauge.Panel()
        .with_target(query.ref_id("A").instant())
        .orientation(orientation)
        .display_mode(BarGaugeDisplayMode.BASIC)
        .color_scheme(dashboard.FieldColor().mode(FieldColorModeId.FIXED).fixed_color("blue"))
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .min(0)
    )
    return _described(panel, title, description)


def detection() -> list[Any]:
    target = recorded("false_alarm_rate_target:ratio_rate15m")
    tenths = f'rfsstream_p_value_bucket{{{JOB},le=~"0[.][1-9]|1([.]0)?"}}'
    causes = f"sum by (cause) (increase(rfsstream_alarms_total{{{JOB}}}[$__range]))"
    muted, partial = (per_minute(f"rfsstream_{it}_windows_total") for it in ("muted", "partial"))
    unscored = per_minute("rfsstream_events_total", where='status="warming_up"')
    top_keys = f"sort_desc(topk(10, max by (key) (rfsstream_top_key_surprise{{{JOB}}})))"
    return [
        lines(
            "Alarm rate and its target",
            "The share of scored events that alarm, over 15 minutes. With no anomalies it sits at "
            "the target; the excess is anomalies, or a model that does not fit.",
            "percentunit",
            {"alarm rate": recorded("alarm_rate:ratio_rate15m"), "target (alpha)": target},
        ),
        lines(
            "False-alarm rate, measured",
            "The share of events labelled normal that alarm, over 6 hours. It can be measured only "
            "when events carry a label.",
            "percentunit",
            {
                "measured on labels": recorded("false_alarm_rate_measured:ratio_rate6h"),
                "target (alpha)": target,
            },
        ),
        lines(
            "Share of alarms that are false",
            "Over 6 hours. The estimate needs no labels, and holds while the p-values are "
            "calibrated. The measurement comes from `rfsstream feedback`.",
            "percentunit",
            {
                "estimated from p-values": recorded("false_share_estimated:ratio_rate6h"),
                "measured on verdicts": recorded("false_share_measured:ratio_rate6h"),
            },
        ),
        bars(
            "P-values, by tenth",
            "Flat when calibrated, apart from anomalies in the first bar. A slope down from the "
            "left means too many alarms; a slope up means missed ones.",
            prometheus.Dataquery()
            .expr(f"sum by (le) (increase({tenths}[$__range]))")
            .format(PromQueryFormat.HEATMAP)
            .legend_format("{{le}}"),
            VizOrientation.VERTICAL,
        )
        .unit("short")
        .span(12),
        bars(
            "Most anomalous keys",
            "The strongest alarms of the last 5 minutes, as -log10 p: 6 is one in a million.",
            prometheus.Dataquery().expr(top_keys).legend_format("{{key}}"),
            VizOrientation.HORIZONTAL,
        )
        .decimals(1)
        .span(12),
        lines(
            "Alarms by cause",
            "Alarms a minute, by the check most responsible. `local` is too many or too few points "
            "in one region, and `correlation` a change in how the features move together.",
            "cpm",
            {"{{cause}}": per_minute("rfsstream_alarms_total", by="cause")},
        ),
        bars(
            "Causes, in total",
            "Alarms over the whole time range, by the check most responsible.",
            prometheus.Dataquery().expr(f"sort_desc({causes})").legend_format("{{cause}}"),
            VizOrientation.HORIZONTAL,
        ).decimals(0),
        lines(
            "Open incidents",
            "Keys whose latest run of alarms has not been resolved.",
            "short",
            {"open": gauge("rfsstream_open_incidents")},
        ),
        lines(
            "Windows that cannot alarm",
            "Windows a minute of keys that are muted or warming up, and those that the input "
            "covers only in part. Whatever happens in them goes unseen.",
            "cpm",
            {
                "muted": muted,
                "partial": partial,
                # The other two are counted under this status too.
                "warming up": f"clamp_min({unscored} - {muted} - {partial}, 0)",
            },
        ),
        lines(
            "Keys that began again",
            "Keys a minute that lost their baseline, and must warm up: restarted by a changed "
            "setting or shape or by an overflow, or reset by an operator.",
            "cpm",
            {
                "restarted": per_minute("rfsstream_key_restarts_total"),
                "reset": per_minute("rfsstream_key_resets_total"),
            },
        ),
        lines(
            "Recall and precision, measured",
            "Of events labelled anomalous, the share that alarm; and of labelled events that "
            "alarm, the share that are anomalous. Empty without labels.",
            "percentunit",
            {
                "recall": _share_of_labelled('label="anomalous"'),
                "precision": _share_of_labelled('alarm="true"'),
            },
        ),
    ]


def _share_of_labelled(whole: str) -> str:
    """Rightly raised alarms, as a share of the labelled events that match `whole`."""

    def events(where: str) -> str:
        return f"sum(rate(rfsstream_labelled_events_total{{{JOB},{where}}}[6h]))"

    right = events('label="anomalous",alarm="true"')
    return f"{right} / ({events(whole)} > 0)"


def operations() -> list[Any]:
    graces = f"sum by (le) (increase(rfsstream_grace_needed_seconds_bucket{{{JOB}}}[$__range]))"
    return [
        lines(
            "Throughput",
            "Events a second, and single points grouped into windows.",
            "cps",
            {
                "{{status}}": rate("rfsstream_events_total", by="status"),
                "points": rate("rfsstream_points_total"),
            },
        ),
        lines(
            "Lag",
            "Records in the input topics that are yet to be scored.",
            "short",
            {"records": recorded("consumer_lag_records:sum")},
        ),
        lines(
            "Latency",
            "From a record's Kafka timestamp to the commit of its score.",
            "s",
            quantiles("rfsstream_event_latency_seconds"),
        ),
        lines(
            "Checkpoint duration",
            "How long it takes to commit outputs, state and offsets.",
            "s",
            quantiles("rfsstream_checkpoint_duration_seconds"),
        ),
        lines(
            "Checkpoints",
            "Checkpoints a second. A failed one loses nothing: its events are scored again.",
            "cps",
            {
                "committed": rate("rfsstream_checkpoint_duration_seconds_count"),
                "failed": rate("rfsstream_checkpoint_failures_total"),
            },
        ),
        lines(
            "Recovery",
            "Changelog records that workers must read before they score, and how fast they do.",
            "short",
            {
                "remaining": gauge("rfsstream_recovery_remaining_records"),
                "read a second": rate("rfsstream_recovered_records_total"),
            },
        ),
        lines(
            "Workers and partitions",
            "Workers that are scoring, and their partitions by state.",
            "short",
            {
                "ready workers": gauge("rfsstream_ready"),
                "{{state}} partitions": gauge("rfsstream_partitions", by="state"),
            },
        ),
        lines(
            "Dead letters",
            "Records refused a minute. The dead-letter topic says how to mend each one.",
            "cpm",
            {"{{reason}}": per_minute("rfsstream_dead_letters_total", by="reason")},
        ),
        lines(
            "Irregular events",
            "Late or repeated events, and keys on the wrong partition.",
            "cpm",
            {
                "late": per_minute("rfsstream_late_events_total"),
                "repeated": per_minute("rfsstream_duplicate_events_total"),
                "misplaced": per_minute("rfsstream_misplaced_records_total"),
            },
        ),
        lines(
            "Operators' commands",
            "Commands applied a minute. Each counts once for every partition that applies it.",
            "cpm",
            {"{{command}}": per_minute("rfsstream_commands_total", by="command")},
        ),
        lines(
            "Mutes",
            "Mutes that are planned, in force or lately ended. `rfsstream mutes` lists them.",
            "short",
            {"mutes": f"max(rfsstream_mutes{{{JOB}}})"},
        ),
        lines(
            "Backfill",
            "Windows of history a second that keys are taught by `rfsstream send --backfill`.",
            "cps",
            {"windows": rate("rfsstream_backfilled_windows_total")},
        ),
        lines(
            "Memory",
            "Each worker's resident memory.",
            "bytes",
            {"{{instance}}": gauge("process_resident_memory_bytes", by="instance")},
        ),
        lines(
            "CPU",
            "Each worker's use of one core. Near 100%, add workers.",
            "percentunit",
            {"{{instance}}": rate("process_cpu_seconds_total", by="instance")},
        ),
        lines(
            "Keys",
            "Keys with stored state, on each worker.",
            "short",
            {"{{instance}}": gauge("rfsstream_keys", by="instance")},
        ),
        bars(
            "Late points, by the grace that they needed",
            "Over the whole time range. A `grace` of a bar's seconds would have admitted its "
            "points, and all those to its left.",
            prometheus.Dataquery()
            .expr(graces)
            .format(PromQueryFormat.HEATMAP)
            .legend_format("{{le}}"),
            VizOrientation.VERTICAL,
        )
        .unit("short")
        .span(24),
    ]


def render(name: str, panels: list[Any]) -> str:
    pipeline = (
        dashboard.QueryVariable("job")
        .label("Pipeline")
        .datasource(DATASOURCE)
        .query("label_values(rfsstream_ready, job)")
        .refresh(VariableRefresh.ON_TIME_RANGE_CHANGED)
    )
    others = dashboard.DashboardLink("Dashboards").type(DashboardLinkType.DASHBOARDS)
    board = (
        dashboard.Dashboard(f"rfsstream: {name}")
        .uid(f"rfsstream-{name}")
        .tags(["rfsstream"])
        .time("now-1h", "now")
        .refresh("30s")
        .tooltip(DashboardCursorSync.CROSSHAIR)
        .link(others.tags(["rfsstream"]).keep_time(True).include_vars(True))
        .with_variable(dashboard.DatasourceVariable("datasource").type("prometheus"))
        .with_variable(pipeline)
    )
    for number, panel in enumerate(panels, start=1):
        board.with_panel(panel.id(number))
    return json.dumps(board.build(), cls=JSONEncoder, indent=2, sort_keys=True) + "\n"


def dashboards() -> dict[Path, str]:
    """Each dashboard's file, and what it should hold."""
    boards = {"detection": detection(), "operations": operations()}
    return {FOLDER / f"{name}.json": render(name, panels) for name, panels in boards.items()}


if __name__ == "__main__":
    for path, text in dashboards().items():
        path.write_text(text)
