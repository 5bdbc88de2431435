"""The short readable result of each command."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from spatialnpz._model.runfile.clock import Clock

from .run_summary import say_run
from .terminal import MOST_CLASSES, counted, say, table, units_of

if TYPE_CHECKING:
    import xarray as xr


def summarise(command: str, result: Any) -> None:
    """`result` is a dataset, or for a run its file."""
    if command == "run":
        say_run(result)
        return
    say(result.attrs["title"])
    lists_fields = command in ("dispersion", "equilibria", "steady", "cycle")
    _SUMMARIES[command](_without_classes(result) if lists_fields else result)


def _without_classes(data: xr.Dataset) -> xr.Dataset:
    """With each class as a variable of its own if they are few, and otherwise their sum."""
    from spatialnpz._storage.class_axes import class_dims, spread_out, total, total_name

    dims = {dim for variable in data.data_vars.values() for dim in class_dims(variable)}
    if not dims:
        return data
    listed = data.attrs.get("fields", "").split() or [n for n in map(str, data) if n.endswith("_eq")]
    few = sum(len(spread_out(data[name])) for name in listed) <= MOST_CLASSES
    variables, fields = dict[Any, Any](), list[str]()
    for name, variable in data.data_vars.items():
        stems = (own.removesuffix("_eq") for own in listed if str(name).startswith(own))
        stem = max(stems, key=len, default="")
        own = {name: variable}
        if class_dims(variable) and few:
            own = {stem + place + str(name)[len(stem) :]: v for place, v in spread_out(variable).items()}
        elif class_dims(variable):
            own = {total_name(stem) + str(name)[len(stem) :]: total(variable)} if name in listed else {}
        variables |= own
        fields += map(str, own) if name in listed else []
    return type(data)(variables, data.drop_dims(dims).coords, data.attrs | {"fields": " ".join(fields)})


def _sweep(data: xr.Dataset) -> None:
    varied = [data[name] for name in data.attrs["varied"].split()]
    table(["varied", "values", "from", "to"], [(v.name, v.size, v.values[0], v.values[-1]) for v in varied])
    states = [str(status).partition(":")[0] for status in data[data.attrs["status_variable"]].values.flat]
    counts = ", ".join(f"{states.count(state)} {state}" for state in sorted(set(states)))
    say(f"{counted(len(states), 'run')}: {counts}.")


def _columns(data: xr.Dataset, *names: str) -> None:
    """A table of those of the variables that the dataset has."""
    present = [name for name in names if name in data]
    rows = zip(*(data[name].values for name in present), strict=True)
    table(present, rows)


def _dispersion(data: xr.Dataset) -> None:
    steady = [name for name in map(str, data.data_vars) if name.endswith("_eq")]
    say("Equilibrium: " + ", ".join(f"{name[:-3]} = {float(data[name]):.7g}" for name in steady))
    measured = "measured_growth_rate", "measured_frequency"
    _columns(data, "mode", "wavenumber", "growth_rate", "frequency", "unstable_roots", *measured)
    verdicts = {"yes": "All modes are stable.", "no": "The equilibrium is unstable."}
    say(verdicts.get(data.attrs.get("all_modes_stable", ""), "Whether all modes are stable is not known."))
    if "first_unstable_wavenumber" in data.attrs:
        say(f"The first mode that grows has wavenumber {data.attrs['first_unstable_wavenumber']:.6g}.")
    bound = data.attrs.get("stable_beyond_wavenumber", np.inf)
    if data.sizes["mode"] > 1 and np.isfinite(bound):
        say(f"No mode can grow beyond wavenumber {bound:.4g}.")
    if data.sizes["mode"] > 1 and data["growth_rate"][-1] > 0:
        say("The last mode listed still grows. Raise --modes to see the rest.")


def _equilibria(data: xr.Dataset) -> None:
    if all(data.sizes.values()):
        _columns(data, *map(str, data.data_vars))
    else:
        say("No equilibrium was found. If a field may be negative, give it signed = true.")


def _steady(data: xr.Dataset) -> None:
    from spatialnpz._plots.spatial.cell_geometry import mean_in_space

    parts = [data[name] for name in data.data_vars if name not in ("stable", "growth_rate", "frequency")]
    if any(part.ndim for part in parts):
        rows = [
            (p.name, float(mean_in_space(p, p.dims)), float(p.min()), float(p.max()), units_of(p.attrs))
            for p in parts
        ]
        table(["", "mean", "least", "greatest", "units"], rows)
    else:
        table(["", "value", "units"], [(part.name, float(part), units_of(part.attrs)) for part in parts])
    growth, frequency = float(data["growth_rate"]), float(data["frequency"])
    if np.isnan(growth):
        say("Whether this steady state is stable is not known.")
    else:
        verdict = f"This steady state is {'stable' if data['stable'] else 'not stable'}."
        say(f"{verdict} Its rightmost root has growth_rate {growth:.7g} and frequency {frequency:.7g}.")


def _branch(data: xr.Dataset) -> None:
    from spatialnpz._plots.shown_bifurcations import telling

    name, branches = data.attrs["varied"], len(np.unique(data["branch"]))
    states = "equilibria" if "mode" in data else "steady profiles"
    say(f"Followed {branches} {'branch' if branches == 1 else 'branches'} of {states} in {name}.")
    say(f"Branches were sought {data.attrs['searched']}.")
    shown = telling(data)
    if hidden := np.sum(~shown):
        say(f"Not listed: {hidden} bifurcations of higher modes, where the state is unstable already.")
    data = data.isel(bifurcation=shown)
    if shown.any():
        _columns(data, "kind", "value", "mode", "frequency", "lyapunov")
    elif not hidden:
        say(f"No bifurcation was found on {'it' if branches == 1 else 'them'}.")
    notes = data["lyapunov_note"].values[data["kind"].values == "hopf"] if "lyapunov_note" in data else ()
    for note in sorted(set(notes) - {""}):
        say(f"Where lyapunov is nan at a Hopf point: {note}.")
    if data.sizes.get("orbit"):
        periods = data["orbit_period"].values
        shortest, longest = periods.min(), Clock(data["orbit_period"].units).span(periods.max(), 5)
        say(f"Followed {len(periods)} cycles, with periods from {shortest:.5g} to {longest}.")
        special = data.isel(orbit=~np.isin(data["orbit_kind"].values, ["", "hopf"]))
        if special.sizes["orbit"]:
            _columns(special, "orbit_kind", "orbit_value", "orbit_period")
    if "pattern_value" in data:
        _patterns(data)


def _patterns(data: xr.Dataset) -> None:
    if not (count := len(np.unique(data["pattern_branch"]))):
        say("No pattern was found to leave a Turing point.")
        return
    verdict = "Some are" if data["pattern_stable"].any() else "None is"
    say(f"Followed {count} {'branch' if count == 1 else 'branches'} of patterns. {verdict} stable.")
    special = data.isel(pattern=data["pattern_kind"].values != "")
    _columns(special, "pattern_branch", "pattern_mode", "pattern_kind", "pattern_value")


def _chart(data: xr.Dataset) -> None:
    growth = data["growth_rate"].values
    counts = (np.sum(growth < 0), np.sum(growth >= 0), np.sum(np.isnan(growth)))
    say("On the grid, {} points are stable, {} unstable and {} undefined.".format(*counts))
    if data.attrs.get("undefined"):
        say(f"Undefined: {data.attrs['undefined']}")
    if data.sizes.get("point"):
        kinds = data["curve_kind"].values[np.unique(data["curve"].values, return_index=True)[1]].tolist()
        say("Curves: " + ", ".join(f"{kinds.count(kind)} {kind}" for kind in sorted(set(kinds))) + ".")
    if data.sizes.get("bifurcation"):
        _columns(data, "kind", *(f"bifurcation_{name}" for name in data["growth_rate"].dims))
    if data.attrs.get("lyapunov_note"):
        say(f"Where criticality is not given: {data.attrs['lyapunov_note']}")


def _cycle(data: xr.Dataset) -> None:
    period = Clock(data["period"].units).span(float(data["period"]), 9)
    say(f"The run settles on a cycle with a period of {period}.")
    if totals := data.attrs.get("undeclared_totals"):
        say(f"It keeps {totals} from its start. Declare that under [conserved] to set or vary it.")
    fields = [data[name] for name in data.attrs["fields"].split()]
    ends = [[data.get(f"{f.name}_{end}", getattr(f, end)()).item() for end in ("min", "max")] for f in fields]
    rows = [(field.name, *pair, units_of(field.attrs)) for field, pair in zip(fields, ends, strict=True)]
    table(["", "least", "greatest", "units"], rows)
    _columns(data, "mode", "wavenumber", "largest_multiplier", "stable")
    if not data["stable"][1:].all():
        say("The uniform oscillation breaks up into patterns.")
    elif data.sizes["mode"] > 1:
        say(f"The uniform oscillation is stable to these {data.sizes['mode']} wavenumbers.")


_SUMMARIES = {
    "sweep": _sweep,
    "dispersion": _dispersion,
    "equilibria": _equilibria,
    "steady": _steady,
    "branch": _branch,
    "chart": _chart,
    "cycle": _cycle,
}
