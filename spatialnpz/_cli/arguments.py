"""The commands, their flags, and the values of --set."""

import argparse
import tomllib
from collections.abc import Sequence
from typing import Any, NoReturn

from spatialnpz._errors import InputError, suggestion
from spatialnpz._version import __version__

_PURPOSES = {
    "run": "simulate, and write the result",
    "dispersion": "find the rightmost root for each wavenumber",
    "equilibria": "list the uniform equilibria, with their stability",
    "steady": "find the steady profile nearest to where the run goes, and its stability",
    "branch": "follow all equilibria or steady profiles in one parameter, and locate their bifurcations",
    "cycle": "find the periodic orbit that the run settles on",
    "chart": "chart stability in two parameters",
    "sweep": "run every combination of some parameters' values",
    "plot": "draw a dataset that another command wrote",
    "models": "list the built-in models, or print one as a file to start from",
}
_EXAMPLES = """examples:
  spatialnpz run gourley-ruan --set tau2=9 --plot
  spatialnpz branch closed-npz --vary N_T=0.01:2
  spatialnpz models closed-npz > mine.toml

exit status: 0 done, 1 a computation failed, 2 bad input, 130 interrupted"""
_TEXT_KEYS = {"title", "reference", "units", "description", "standard_name", "file", "encoding"}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    parser = _Parser(
        prog="spatialnpz",
        description="Simulate and analyse plankton models with delays, space and size structure.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"spatialnpz {__version__}")
    group = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    commands = {
        name: group.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
        for name, purpose in _PURPOSES.items()
    }
    for name in _PURPOSES.keys() - {"plot", "models"}:
        _add_common(commands[name], always_writes=name in ("run", "sweep"))

    for name in ("cycle", "dispersion"):
        described = "how many of the lowest wavenumbers (default: 8)"
        commands[name].add_argument("--modes", type=int, default=8, metavar="N", help=described)
    described = "for a forced model, the time after which the forcing repeats"
    commands["cycle"].add_argument("--period", type=float, metavar="T", help=described)
    add = commands["dispersion"].add_argument
    add("--check", action="store_true", help="compare each root with a nonlinear run")

    add = commands["branch"].add_argument
    add("--vary", action="append", required=True, metavar="P=LO:HI", help="the parameter and its range")
    add("--cycles", action="store_true", help="also follow periodic orbits from the Hopf points")
    add("--patterns", action="store_true", help="also follow stripes from the Turing points, on one axis")

    for name, how_often in (("chart", "twice"), ("sweep", "once for each parameter")):
        described = f"N even values, or LO:HI:N:log, or A,B,C; give it {how_often}"
        add = commands[name].add_argument
        add("--vary", action="append", required=True, metavar="P=LO:HI:N", help=described)

    add = commands["sweep"].add_argument
    add("--jobs", type=int, metavar="N", help="runs at a time (default: one a core)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    add("--resume", action="store_true", help="compute only the points that the output lacks")
    add = commands["run"].add_argument
    add("--resume", action="store_true", help="carry on from the output's checkpoint, or to a later time.end")

    add = commands["plot"].add_argument
    add("file", metavar="FILE", help="the dataset")
    add("--kind", help="another picture than the usual one, such as phase for a run")
    add("--fields", metavar="A,B", help="the fields to draw, in order")
    add("--log", action=argparse.BooleanOptionalAction, help="whether the fields have a logarithmic scale")
    add("-o", "--output", metavar="PICTURE", help="a .png, .pdf or .svg file (default: a PNG beside FILE)")
    add("--force", action="store_true", help="replace an existing picture")
    commands["models"].add_argument("name", nargs="?", metavar="NAME", help="the built-in to print")
    return parser, commands


def _add_common(command: _Parser, always_writes: bool) -> None:
    add = command.add_argument
    add("run", metavar="RUN", help="a run file, an output file, or a built-in model's name")
    described = "change a parameter (tau2=9) or a dotted path (delays.growth.kernel=strong); may be repeated"
    add("--set", action="append", default=[], metavar="KEY=VALUE", help=described)
    default = " (default: the run's name, with .nc)" if always_writes else ""
    add("-o", "--output", metavar="FILE", help=f"write the dataset to this file{default}")
    add("--plot", action="store_true", help="save a PNG beside the dataset")
    add("--force", action="store_true", help="replace existing files")


def read_arguments(words: Sequence[str]) -> argparse.Namespace:
    parser, commands = _parsers()
    if not words:
        raise InputError(f"name a command.\n\n{parser.format_help()}")
    if not words[0].startswith("-") and words[0] not in commands:
        raise InputError(f"'{words[0]}' is not a command. {suggestion(words[0], commands)}")
    arguments, strays = parser.parse_known_args(words)
    if strays:
        command, stray = commands[arguments.command], strays[0]
        if stray.startswith("-"):
            hint = suggestion(stray.partition("=")[0], command._option_string_actions)
        else:
            hint = "Each KEY=VALUE needs its own --set or --vary, and quotes if it has spaces."
        raise InputError(f"{arguments.command} does not take '{stray}'. {hint}")
    return arguments


def read_overrides(settings: Sequence[str]) -> dict[str, Any]:
    overrides = {}
    for setting in settings:
        key, _, text = (part.strip() for part in setting.partition("="))
        if not key or not text:
            raise InputError(f"--set {setting}: write KEY=VALUE, such as tau2=9.")
        value = _value(text)
        is_text = key.rpartition(".")[2] in _TEXT_KEYS and not isinstance(value, str)
        overrides[key] = text if is_text and ("." in key or key in ("title", "reference")) else value
    return overrides


def _value(text: str) -> Any:
    """A TOML value, a list of bare expressions such as [pi, 2*pi], or else the text itself."""
    try:
        [value] = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        is_flat_list = text.startswith("[") and text.endswith("]") and text.count("[") == 1
        return [_value(item.strip()) for item in _items(text[1:-1])] if is_flat_list else text
    return value if isinstance(value, str | int | float | list | dict) else text


def _items(text: str) -> list[str]:
    """Split at the commas outside brackets."""
    items: list[str] = []
    for part in text.split(","):
        if items and items[-1].count("(") > items[-1].count(")"):
            items[-1] += f",{part}"
        else:
            items.append(part)
    return items
