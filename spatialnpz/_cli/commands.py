"""Each command: check where its results go, call the function of its name, write, and summarise."""

from __future__ import annotations

import io
import os
import sys
import tomllib
from argparse import Namespace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spatialnpz._errors import ComputationError, InputError, suggestion
from spatialnpz._files.paths import check_output, draft_path, output_path, replace, require_dataset_name
from spatialnpz._model import catalog

from .arguments import read_overrides
from .terminal import say, table

if TYPE_CHECKING:
    import xarray as xr

    from spatialnpz._model.runfile.setup import Setup

_OF_THE_COMMAND_LINE = {"command", "run", "set", "output", "plot", "force"}
_PICTURE_FORMATS = (".png", ".pdf", ".svg", ".eps", ".jpg")


def carry_out(arguments: Namespace) -> None:
    if arguments.command == "models" and arguments.name is None:
        table(["model", "title"], catalog.models().items())
    elif arguments.command == "models":
        _print_model(arguments.name)
    elif arguments.command == "plot":
        _plot(arguments)
    else:
        _compute(arguments)


def _print_model(name: str) -> None:
    if name not in catalog.names():
        raise InputError(f"'{name}' is not a built-in model. {suggestion(name, catalog.names())}")
    text = catalog.path(name).read_text("utf-8")
    if "model" in tomllib.loads(text):  # its own file does not show the equations
        from spatialnpz._model.runfile.setup import load

        text = load(name).run_file
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # as TOML is, whatever the locale
    sys.stdout.write(text)


def _plot(arguments: Namespace) -> None:
    from spatialnpz._files.datasets import open_output

    if arguments.file.lower().endswith(".toml"):
        raise InputError(f"{arguments.file} is a run file. To run it and draw the result, use run --plot.")
    data = open_output(arguments.file)
    picture = _beside(arguments.file) if arguments.output is None else arguments.output
    if Path(picture).suffix.lower() not in _PICTURE_FORMATS:
        raise InputError(f"-o {picture}: end a picture's name with one of {', '.join(_PICTURE_FORMATS)}.")
    _check_picture(picture, arguments.file, arguments.force)
    _draw(data, picture, arguments.force, kind=arguments.kind, fields=arguments.fields, log=arguments.log)


def _compute(arguments: Namespace) -> None:
    from spatialnpz._model.runfile.setup import load, problem_of

    setup = load(arguments.run, read_overrides(arguments.set))
    name, command = problem_of(setup).name, arguments.command
    streams = command in ("run", "sweep")
    output = f"{name}.nc" if streams and arguments.output is None else arguments.output
    if output is not None and not streams:  # run and sweep check their own, which they may resume
        require_dataset_name(output, problem_of(setup).layers.tables)
        check_output(output, arguments.force)
    picture = None
    if arguments.plot:
        picture = f"{name}-{command}.png" if output is None else _beside(output)
        _check_picture(picture, output, _may_redraw(arguments))
    try:
        result = _call(arguments, setup, output)
    except ComputationError as error:
        if error.partial is not None:
            _deliver(arguments, error.partial, output, picture)
        raise
    _deliver(arguments, result, output, picture)


def _call(arguments: Namespace, setup: Setup, output: str | None) -> xr.Dataset | Path:
    """A run stays in its file, so that the command need not import xarray."""
    options: dict[str, Any] = {k: v for k, v in vars(arguments).items() if k not in _OF_THE_COMMAND_LINE}
    if arguments.command in ("run", "sweep"):
        options |= {"output": output, "force": arguments.force}
    if arguments.command == "run":
        from spatialnpz._run import run_to_file

        return run_to_file(setup, **options)
    if arguments.command == "sweep":
        from spatialnpz._sweep.sweep import compute_sweep

        return compute_sweep(setup, **options)
    return getattr(import_module("spatialnpz"), arguments.command)(setup, **options)


def _deliver(
    arguments: Namespace, result: xr.Dataset | Path, output: str | None, picture: str | None
) -> None:
    """Files come first, so that a closed pipe loses nothing."""
    from spatialnpz._files.datasets import write_dataset

    from .summaries import summarise

    written = None
    if arguments.command in ("run", "sweep"):
        written = result if isinstance(result, Path) else Path(result.encoding["source"])
        if picture and output and written != output_path(output):
            picture = None  # a failed replacement lies beside the old file, whose picture stays too
    elif output is not None and not isinstance(result, Path):
        written = write_dataset(result, output, arguments.force)
    try:
        summarise(arguments.command, written if arguments.command == "run" else result)
        if written:
            say(f"Wrote {output if output and written == output_path(output) else written}")
    finally:
        if picture:
            _draw(result, picture, _may_redraw(arguments))


def _may_redraw(arguments: Namespace) -> bool:
    """A resumed result renews its own picture."""
    return bool(arguments.force or getattr(arguments, "resume", False))


def _beside(dataset: str) -> str:
    """tau7.4.nc gives tau7.4.png, and so does tau7.4."""
    stem, suffix = os.path.splitext(dataset)
    return f"{stem if suffix[1:2].isalpha() else dataset}.png"


def _check_picture(picture: str, dataset: str | None, force: bool) -> None:
    if dataset is not None and output_path(picture) == output_path(dataset):
        raise InputError(
            f"{picture} would be both the dataset and its picture. End the dataset's name in .nc."
        )
    check_output(picture, force)


def _draw(data: xr.Dataset | Path, picture: str, force: bool, **options: Any) -> None:
    """The picture appears whole or not at all."""
    from spatialnpz._plots.dispatch import plot

    figure = plot(data, **options)
    path = check_output(picture, force)
    draft = draft_path(path)
    try:
        figure.savefig(draft, format=Path(picture).suffix[1:].lower(), dpi=150)
        replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    say(f"Wrote {picture}")
