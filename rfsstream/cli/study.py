"""`rfsstream study`."""

from pathlib import Path
from typing import Annotated

import typer

from rfsstream.cli.terminal import console, plain
from rfsstream.errors import RfsstreamError, SettingsError
from rfsstream.studies.registry import STUDIES, run_study
from rfsstream.studies.study import Options, Result, blank_figure


def study(
    name: Annotated[str, typer.Argument(metavar="NAME", help=f"One of {', '.join(STUDIES)}.")],
    data: Annotated[
        Path | None,
        typer.Option(exists=True, help="Real data: the GISTEMP file, or the folder of foam files."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, not tables.")] = False,
    figure: Annotated[
        Path | None, typer.Option(dir_okay=False, help="Draw to this .png, .svg or .pdf file.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Seeds the simulation.")] = 0,
    quick: Annotated[bool, typer.Option("--quick", help="Simulate less: noisier.")] = False,
) -> None:
    """Reproduce a paper's experiment."""
    if figure:
        _check_figure(figure)
    result = _run_with_progress(name, Options(seed=seed, data=data, quick=quick))
    if as_json:
        print(result.to_json(study=name, seed=seed, quick=quick).decode())
    else:
        _print(result)
    if figure:
        try:
            result.figure().savefig(figure)
        except OSError as error:
            raise RfsstreamError(f"cannot write {figure}: {error.strerror}") from error
        console(stderr=True).print(f"Drew {plain(str(figure))}", soft_wrap=True)
    elif not as_json:
        console(stderr=True).print(f"\nFor the figure, add --figure {name}.png")


def _check_figure(path: Path) -> None:
    """Fail before the simulation, not after it."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise SettingsError(f"--figure: {path} must end in .png, .svg or .pdf")
    if not path.parent.is_dir():
        raise SettingsError(f"--figure: there is no folder {path.parent}")
    blank_figure()


def _run_with_progress(name: str, options: Options) -> Result:
    from rich.progress import Progress

    errors = console(stderr=True)
    with Progress(console=errors, transient=True, disable=not errors.is_terminal) as bar:
        task = bar.add_task("Running", total=None)
        return run_study(
            name, options, lambda done, total: bar.update(task, completed=done, total=total)
        )


def _print(result: Result) -> None:
    from rfsstream.cli.tables import print_table

    console().print(plain(result.title), style="bold", soft_wrap=True)
    for table in result.tables.values():
        print_table(table.title, table.rows)
    for note in result.notes:
        console().print(f"\n{plain(note)}", soft_wrap=True)
