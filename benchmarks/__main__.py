"""Writes output/benchmarks/results.md and work-precision.png. Words on the command line select rows.

References and the peers' settings are kept in output/benchmarks/remembered; delete it to search again.
"""

import os
import platform
import sys
import warnings
from functools import partial
from importlib.metadata import version
from pathlib import Path

from matplotlib.figure import Figure

import spatialnpz as npz

from . import contest, scaling, workloads
from .remembered import FOLDER, PACKAGES

# How many times as long the fastest peer in Python is to take. The one in C is only to be matched.
TARGETS = {
    "line": 18,
    "plane": 7,
    "stiff": 20,
    "nonlocal": 30,
    "closed": 35,
    "juveniles": 40,
    "column": 5,
    "front": 10,
    "kinetics": 5,
    "classes": 3,
    "chart": 12,
}


def hardware():
    processors = Path("/proc/cpuinfo")
    lines = processors.read_text().splitlines() if processors.exists() else []
    name = next(
        (line.split(": ")[1] for line in lines if line.startswith("model name")), platform.processor()
    )
    packages = ", ".join(f"{package} {version(package)}" for package in PACKAGES)
    return f"{name}, {os.cpu_count()} cores; Python {platform.python_version()}, {packages}."


def described(setting):
    words = {"exact": ("Jacobian by differences", ""), "lapack": ("", "LAPACK")}
    parts = [f"{setting['tolerance']:.3g}"] if setting else []
    if setting.get("floor"):
        parts.append(f"atol {setting['floor'] * setting['tolerance']:.2g}")
    if "cells" in setting:
        parts.append(f"{setting['cells']} cells")
    parts += [setting.get("method", ""), *(words[key][setting[key]] for key in words if key in setting)]
    return ", ".join(filter(None, parts))


def contest_rows(name, entries):
    product, allowed = entries[0], contest.allowed_error(name)
    rivals = [entry for entry in entries[1:] if entry.error <= allowed and contest.IN_C not in entry.name]
    fastest = min(rivals, key=lambda entry: entry.seconds, default=None)
    for entry in entries:
        if entry.skipped:
            yield "", entry.name, f"skipped: {entry.skipped}", "", "", ""
            continue
        ratio = entry.seconds / product.seconds
        verdict = "" if entry is product else f"{ratio:.{1 if ratio >= 1 else 2}f}×"
        if entry.error > allowed:
            verdict = f"{verdict} (misses the error)".strip()
        elif entry is fastest:
            verdict = f"**{verdict}** (target {TARGETS[name]}×)"
        elif entry.name == contest.IN_C:
            verdict += " (target 1×)"
        yield (
            name if entry is product else "",
            entry.name,
            described(entry.setting),
            f"{entry.error:.0e}",
            f"{entry.seconds:.3g}",
            verdict,
        )


def draw(results):
    rows = -(-len(results) // 4)
    figure = Figure((13, 3 * rows + 0.7), layout="constrained")
    solvers = list(dict.fromkeys(entry.name for entries in results.values() for entry in entries))
    marks = {}
    for index, (name, entries) in enumerate(results.items()):
        axes = figure.add_subplot(rows, min(4, len(results)), index + 1, title=name)
        axes.set(xlabel=f"error in {workloads.judged(name)}", ylabel="seconds")
        for entry in entries:
            # A trial that went astray would stretch the axis.
            if trials := [trial for trial in entry.trials if trial[0] < 1]:
                place = solvers.index(entry.name)
                style = {"marker": "os"[place // 10], "ms": 4, "color": f"C{place}", "linestyle": ""}
                [marks[entry.name]] = axes.loglog(*zip(*trials, strict=True), **style)
        axes.axvline(contest.allowed_error(name), color="0.6", linewidth=0.8)
    figure.legend(marks.values(), marks, loc="outside lower center", ncols=6)
    figure.savefig(FOLDER / "work-precision.png", dpi=90)


def main(words):
    rows = [*TARGETS, *(measure.__name__ for measure in scaling.ALL)]
    if unknown := [word for word in words if word not in rows]:
        sys.exit(f"There is no row {unknown[0]}. The rows are {', '.join(rows)}.")
    # Coarse grids and loose tolerances are tried on purpose, whatever a solver thinks of them.
    warnings.simplefilter("ignore")
    FOLDER.mkdir(parents=True, exist_ok=True)
    results, failed = {}, []
    with (FOLDER / "results.md").open("w", encoding="utf-8") as file:

        def write(*cells):
            for stream in (file, sys.stdout):
                print(f"| {' | '.join(cells)} |" if len(cells) > 1 else cells[0], file=stream, flush=True)

        def contested(name):
            results[name] = contest.chart() if name == "chart" else contest.hold(name)
            return contest_rows(name, results[name])

        def table(header, measures):
            """A row that the product refuses does not cost the others."""
            if chosen := [name for name in measures if name in words or not words]:
                write("")
                write(*header)
                write(*["---"] * len(header))
            for name in chosen:
                try:
                    for row in measures[name]():
                        write(*row)
                except (npz.InputError, npz.ComputationError) as error:
                    failed.append(name)
                    write(name, f"failed: {' '.join(str(error).split())}", *[""] * (len(header) - 2))

        write(hardware())
        table(
            ("workload", "solver", "setting", "error", "seconds", "slower by"),
            {name: partial(contested, name) for name in TARGETS},
        )
        table(("also", "measured", "target"), {measure.__name__: measure for measure in scaling.ALL})
    results.pop("chart", None)
    if results:
        draw(results)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main(sys.argv[1:])
