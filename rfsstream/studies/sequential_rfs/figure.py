"""The three figures of the `sequential-rfs` study, on one page."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

_COLOURS = {0.8: "tab:orange", 0.9: "tab:green", 1.0: "tab:blue"}
_LINES = {"jeffreys": "-", "informative": "--"}


def draw(
    tracking: dict[str, Any],
    example: dict[str, Any],
    curves: list[dict[str, Any]],
    ranking: dict[str, Any],
    figure: "Figure",
) -> None:
    figure.set_size_inches(15, 14)
    grid = figure.add_gridspec(3, 1, height_ratios=[2, 3, 4.5])
    first, second, third = (figure.add_subfigure(grid[row]) for row in range(3))
    _draw_tracking(first, tracking)
    _draw_example(second, example)
    _draw_f1(third, curves, ranking)


def _draw_tracking(figure: "SubFigure", tracking: dict[str, Any]) -> None:
    figure.suptitle("1. The posterior mean follows a changing rate", weight="bold")
    means, t = tracking["posterior_mean_by_discount"], np.arange(len(tracking["rate"])) + 1
    for axes, discount in zip(figure.subplots(1, len(means), sharey=True), means, strict=True):
        axes.plot(t, tracking["counts"], ".", color="silver", label="count")
        axes.plot(t, tracking["rate"], "k:", label="true rate")
        axes.plot(t, means[discount], label="posterior mean")
        axes.set(title=f"discount {discount}", xlabel="t")
    figure.axes[0].legend(fontsize="small")


def _draw_example(figure: "SubFigure", example: dict[str, Any]) -> None:
    figure.suptitle("2. The count and the mean change at t = 6", weight="bold")
    patterns, alarm = example["patterns"], example["alarm"]
    t = np.arange(len(patterns)) + 1
    grid = figure.add_gridspec(2, len(patterns))
    for step, points in enumerate(patterns):
        axes = figure.add_subplot(grid[0, step], xlim=(-4, 4), ylim=(-4, 4))
        axes.plot(*points.T, ".", color="tab:red" if alarm[step] else "tab:blue")
        axes.set_title(f"t = {step + 1}")
    counts, means, scores = (figure.add_subplot(grid[1, at : at + 2]) for at in (0, 2, 4))
    counts.plot(t, [len(points) for points in patterns], "o-")
    counts.set(xlabel="t", ylabel="count")
    centres = [points.mean(axis=0) if len(points) else [np.nan] * 2 for points in patterns]
    means.plot(t, np.array(centres), "o-", label=["first coordinate", "second coordinate"])
    means.set(xlabel="t", ylabel="mean")
    means.legend(fontsize="small")
    scores.axhspan(0, example["limit"], color="honeydew")
    scores.axhline(example["limit"], color="tab:red")
    scores.plot(t, example["statistic"], "o-")
    scores.plot(t[alarm], example["statistic"][alarm], "D", color="tab:red")
    scores.set(xlabel="t", ylabel="Fisher's statistic")


def _draw_f1(figure: "SubFigure", curves: list[dict[str, Any]], ranking: dict[str, Any]) -> None:
    figure.suptitle("3. F1 in five scenarios, and the false-alarm rate", weight="bold")
    scenarios = ranking["f1"]
    rows = figure.subplots(2, len(scenarios) + 1, sharex=True)
    for row, form in zip(rows, ("exact", "printed"), strict=True):
        for curve in (curve for curve in curves if curve["predictive"] == form):
            for axes, values in zip(
                row, [*curve["f1"].values(), curve["false_alarms"]], strict=True
            ):
                axes.plot(
                    curve["t"],
                    values,
                    _LINES[curve["prior"]],
                    color=_COLOURS[curve["discount"]],
                    label=f"{curve['prior']}, discount {curve['discount']:g}",
                )
        for axes, (name, f1) in zip(row, scenarios.items(), strict=False):
            axes.axhline(f1, color="black", linestyle=":", label="ranking function")
            axes.set(title=name, xlabel="t", ylim=(-0.03, 1))
        row[-1].axhline(ranking["false_alarms"], color="black", linestyle=":")
        row[-1].set(title="false alarms", xlabel="t", ylim=(0, 0.04))
        row[0].set_ylabel(f"F1, {form} form")
    figure.legend(*rows[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
