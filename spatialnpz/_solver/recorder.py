"""Turning the time loop's raw records into named, labelled variables."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from spatialnpz._errors import BadKey
from spatialnpz._files.format import CELL_WIDTH
from spatialnpz._model.expressions.graph import Expr, evaluate, prepared, standing_in, substitute
from spatialnpz._model.remembering import Remembering
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.transport import axes_in, axes_of_names
from spatialnpz._model.units import units_product
from spatialnpz._solver.setup.assembly import Assembly
from spatialnpz._solver.setup.prehistory import profile_cells
from spatialnpz._solver.setup.rates import memory, memory_values
from spatialnpz._solver.setup.start import ambient_values

Labels = dict[str, str]
_DEPTH = {"long_name": "depth", "positive": "down", "axis": "Z"}


def _labels(units: str, long_name: str) -> Labels:
    return {"units": units, "long_name": long_name}


class Recorder(Remembering):
    """The names, dimensions and labels of a run's variables, and how to compute them from raw records."""

    def __init__(self, assembly: Assembly) -> None:
        self._assembly = assembly
        self.problem = problem = assembly.problem
        domain, equations, clock = problem.domain, problem.equations, problem.clock
        self.coordinates: dict[str, tuple[np.ndarray, Labels]] = {
            axis: (domain.centres[axis], _labels(domain.units, axis) | (_DEPTH if domain.column else {}))
            for axis in domain.dims
        }
        self.variables: dict[str, tuple[tuple[str, ...], Labels]] = {}
        self._pools = [field.name for field in equations.fields if field.pool]
        self._delays = [delay for delay in equations.delays if delay.named]
        stages = equations.stages
        sizes = {stage.name: "s" if len(stages) == 1 else f"{stage.name}_s" for stage in stages}
        for stage in equations.stages:
            maturity = problem.value(stage.maturity)
            points = np.linspace(0, maturity, profile_cells(problem, stage))
            units = problem.labels(stage.maturity.name)["units"]
            self.coordinates[sizes[stage.name]] = (points, _labels(units, "size or maturity"))
        for section, parts in (("fields", equations.fields), ("delays", self._delays)):
            for part in parts:
                dims = () if getattr(part, "pool", False) else domain.dims
                self._declare(f"{section}.{part.name}", part.name, dims, problem.labels(part.name))
        for stage in equations.stages:
            name, labels = stage.name, problem.labels(stage.name)
            units = units_product(labels["units"], self.coordinates[sizes[name]][1]["units"])
            self._declare(f"stages.{name}", name, (sizes[name],), labels)
            self._declare(f"stages.{name}", f"{name}_total", (), _labels(units, f"total of {name}"))
            self._declare(f"stages.{name}", f"{name}_delay", (), _labels(clock.unit, "age at maturity"))
        for name in equations.conserved:
            self._declare(f"conserved.{name}", name, (), problem.labels(name))
        self._outputs = {}
        self.timeless: set[str] = set()  # the same in every record, and so saved without time
        name_axes = axes_of_names(equations, domain, problem.document) if equations.outputs else {}
        shared = dict[str, set[str]]()  # the classes of an output share their axes, even if one is 0
        for name, output in equations.outputs.items():
            shared.setdefault(name.partition("[")[0], set()).update(axes_in(output, name_axes))
        for name, output in equations.outputs.items():
            axes = shared[name.partition("[")[0]]
            dims = tuple(dim for dim in domain.dims if dim in axes)
            self._declare("output.also", name, dims, problem.labels(name))
            self.timeless |= set() if "t" in axes else {name}
            self._outputs[name] = substitute(output, memory_values(equations))
        self._inflows = {}
        for (field, side), place in assembly.inflows.items():
            wall = domain.walls[side]
            name = self._unused_name(f"{field}_{wall}_inflow")
            per_area = units_product(problem.labels(field)["units"], domain.units)
            units = units_product(per_area, clock.rate_unit)
            self._declare("", name, (), _labels(units, f"flux of {field} in through the {wall} wall"))
            self._inflows[name] = place
        self._widths = self._declare_widths() if domain.uneven else {}

    def _declare_widths(self) -> dict[str, np.ndarray]:
        """Declare the cells' widths as a coordinate of every profile, so that no selection loses them."""
        domain = self.problem.domain
        name = self._unused_name(f"{domain.axes[0]}_width")
        for other, (dims, labels) in self.variables.items():
            self.variables[other] = dims, labels | ({"coordinates": name} if dims else {})
        self.variables[name] = domain.dims, _labels(domain.units, CELL_WIDTH)
        self.timeless.add(name)
        return {name: domain.volumes}

    def _unused_name(self, name: str) -> str:
        while name in self.variables:
            name += "_"
        return name

    def _declare(self, key: str, name: str, dims: tuple[str, ...], labels: Labels) -> None:
        if name == "time" or name in self.variables:
            raise BadKey(key, f"the output already has something called {name}. Rename it.")
        self.variables[name] = (dims, labels)

    def unpack_each(
        self, problems: Sequence[Problem], records: Sequence[np.ndarray], times: np.ndarray
    ) -> list[dict[str, np.ndarray]]:
        """Unpack several runs at the same times: together, if no variable uses a parameter that differs."""
        first, equations = problems[0], self.problem.equations
        used = [*self._outputs.values(), *equations.conserved.values(), *(d.source for d in self._delays)]
        used += [rate for stage in equations.stages for rate in stage.rates]
        names = equations.parameters & frozenset[str]().union(*(expression.names for expression in used))
        if any(other.parameters[name] != first.parameters[name] for name in names for other in problems):
            runs = [self.unpack(*run, times) for run in zip(problems, records, strict=True)]
        else:
            joined = self.unpack(first, np.concatenate(records), np.tile(times, len(records)))
            split = [own.reshape(len(records), len(times), *own.shape[1:]) for own in joined.values()]
            runs = [dict(zip(joined, own, strict=True)) for own in zip(*split, strict=True)]
        for name, run in product(self.timeless, runs):
            run[name] = run[name][:1]
        return runs

    def unpack(self, problem: Problem, records: np.ndarray, times: np.ndarray) -> dict[str, np.ndarray]:
        """Return each variable as (time, ...), from the raw records of a run of this problem."""
        inputs, equations, domain = self._assembly.inputs, problem.equations, problem.domain
        count, split = len(times), len(inputs) * domain.size
        grids = records[:, :split].reshape(count, len(inputs), domain.size).swapaxes(0, 1).copy()
        fields, means = grids[: len(equations.fields)], records[:, split:].copy()
        values: dict[str, Any] = dict(zip(inputs, grids, strict=True))
        out = {name: values[name] for name in self._pools}
        out |= {delay.name: self._memory(problem, values, times, delay.name) for delay in self._delays}
        totals = {}
        for stage in equations.stages:
            name = stage.name
            if track := self._assembly.tracks.get(name):
                measures = means[:, track.measured : track.measured + 2 + track.profile_cells]
                total, age, out[name] = measures[:, 0], measures[:, 1], measures[:, 2:]
            else:
                total = age = np.zeros(count)
                newborn = self._memory(problem, values, times, name)
                out[name] = newborn.repeat(profile_cells(problem, stage), axis=1)
            out[f"{name}_total"] = totals[stage.total] = total
            out[f"{name}_delay"] = age
        if equations.conserved:
            field_means = domain.mean(fields) if domain.size > 1 else fields[:, :, 0]
            held = dict(zip(inputs, field_means, strict=False))
            held |= problem.parameters | self._pending(means) | totals
            out |= zip(equations.conserved, prepared(tuple(equations.conserved.values()))(held), strict=True)
        out |= {name: means[:, place] for name, place in self._inflows.items()}
        out |= {name: np.tile(widths, (count, 1)) for name, widths in self._widths.items()}
        # Inside a rate a stage's total is a budget; the measured one is better.
        values |= {name: total[:, None] for name, total in totals.items()}
        out |= {name: self._evaluate(problem, own, values, times) for name, own in self._outputs.items()}
        found = dict(zip(inputs, fields.reshape(len(fields), count, *domain.shape), strict=False))
        return found | {name: self._shaped(own, self.variables[name][0], count) for name, own in out.items()}

    def _pending(self, means: np.ndarray) -> dict[str, Any]:
        """Return the mean amount that is pending in each delay that a conserved total counts."""
        assembly = self._assembly
        found: dict[str, Any] = dict.fromkeys(self.problem.equations.memories, 0.0)
        for form in assembly.outline.forms:
            name = form.delay.name
            if form.links:
                links = means[:, assembly.first_state[name] :][:, : len(form.rates)]
                found[form.delay.pending] = (links * form.residences).sum(axis=1)
            elif not form.instant and assembly.tracks[name].measured >= 0:
                found[form.delay.pending] = means[:, assembly.tracks[name].measured]
        return found

    def _shaped(self, values: Any, dims: tuple[str, ...], count: int) -> np.ndarray:
        """Reshape values to (time, *dims), dropping the domain's other axes, along which they are equal."""
        domain = self.problem.domain
        if domain.dims and dims != domain.dims and values.ndim == 2:
            kept = (slice(None) if dim in dims else 0 for dim in domain.dims)
            values = values.reshape(count, *domain.shape)[:, *kept]
        # A copy, so that no two variables share their memory.
        return np.array(values).reshape(count, *(len(self.coordinates[dim][0]) for dim in dims))

    def _memory(self, problem: Problem, values: dict[str, Any], times: np.ndarray, name: str) -> np.ndarray:
        """Return a delay's value. Without a lag that is its source, or for a stage the newborn density."""
        if memory(name) in values:
            return values[memory(name)]
        equations = self.problem.equations
        stage = next((stage for stage in equations.stages if stage.name == name), None)
        if stage:
            expression = substitute(stage.births / stage.speed, memory_values(equations))
        else:
            expression = next(delay.source for delay in self._delays if delay.name == name)
        return self._evaluate(problem, expression, values, times)

    def _evaluate(self, problem: Problem, formula: Expr, values: dict[str, Any], times: np.ndarray) -> Any:
        """Return the value of a formula in the solver's inputs, as an array (time, cell)."""
        formula = standing_in(formula, self._assembly.reductions)
        known = ambient_values(problem, formula.names, t=times[:, None]) | self._assembly.constants | values
        result = evaluate(formula, dict.fromkeys(formula.names, 0.0) | known)
        return np.full((len(times), problem.domain.size), result)
