"""Writes output/benchmarks/results.md and work-precision.png. Words on the command line select rows."""

import os
import platform
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

from matplotlib.figure import Figure

from . import contest, scaling, workloads

FOLDER = Path("output/benchmarks")


def hardware():
    processors = Path("/proc/cpuinfo")
    lines = processors.read_text().splitlines() if processors.exists() else []
    name = next(
        (line.split(": ")[1] for line in lines if line.startswith("model name")), platform.processor()
    )
    packages = ", ".join(
        f"{p} {version(p)}" for p in ("numba", "numpy", "scipy", "exponax", "jitcdde", "py-pde")
    )
    return f"{name}, {os.cpu_count()} cores; Python {platform.python_version()}, {packages}."


def contest_rows(name, target, entries):
    product = entries[0]
    fastest = min((e for e in entries[1:] if e.error <= contest.ERROR), key=lambda e: e.seconds, default=None)
    for entry in entries:
        ratio = f"{entry.seconds / product.seconds:.1f}×"
        verdict = "" if entry is product else f"**{ratio}** (target {target}×)" if entry is fastest else ratio
        setting = f"{entry.setting:.2g}" if entry.trials else ""
        yield (
            name if entry is product else "",
            entry.name,
            setting,
            f"{entry.error:.0e}",
            f"{entry.seconds:.3g}",
            verdict,
        )


def draw(results):
    figure = Figure((11, 6.5), layout="constrained")
    solvers = list(dict.fromkeys(entry.name for entries in results.values() for entry in entries))
    marks = {}
    for index, (name, entries) in enumerate(results.items()):
        axes = figure.add_subplot(2, 3, index + 1, title=name, xlabel="error in P", ylabel="seconds")
        for entry in entries:
            colour = f"C{solvers.index(entry.name)}"
            [marks[entry.name]] = axes.loglog(*zip(*entry.trials, strict=True), "o", ms=4, color=colour)
        axes.axvline(contest.ERROR, color="0.6", linewidth=0.8)
    figure.legend(marks.values(), marks, loc="outside lower center", ncols=max(len(marks), 1))
    figure.savefig(FOLDER / "work-precision.png", dpi=90)


def main(words):
    warnings.simplefilter(
        "ignore"
    )  # the workloads' grids and starts are given, whatever a solver thinks of them
    FOLDER.mkdir(parents=True, exist_ok=True)
    results = {}
    with (FOLDER / "results.md").open("w", encoding="utf-8") as file:

        def write(*cells):
            for stream in (file, sys.stdout):
                print(f"| {' | '.join(cells)} |" if len(cells) > 1 else cells[0], file=stream, flush=True)

        write(f"{hardware()}\n")
        write("workload", "solver", "setting", "error", "seconds", "slower by")
        write(*["---"] * 6)
        for name in (*workloads.NAMES, "chart"):
            if name in words or not words:
                target, results[name] = contest.chart() if name == "chart" else contest.hold(name)
                for row in contest_rows(name, target, results[name]):
                    write(*row)
        write("")
        write("also", "measured", "target")
        write(*["---"] * 3)
        for measure in scaling.ALL:
            for row in measure() if measure.__name__ in words or not words else ():
                write(*row)
    results.pop("chart", None)
    draw(results)


if __name__ == "__main__":
    main(sys.argv[1:])
