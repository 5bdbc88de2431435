"""The construction of the `Volumes` struct from a model's transport."""

from dataclasses import replace

import numpy as np

from spatialnpz._errors import BadKey
from spatialnpz._model.equations import Carried
from spatialnpz._model.expressions.calculus import derivative
from spatialnpz._model.expressions.graph import Expr, evaluate, substitute
from spatialnpz._model.transport import vanishes
from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.jit import linked
from spatialnpz._solver.setup.assembly import Assembly
from spatialnpz._solver.setup.rates import AT_WALLS, memory, memory_values, needs_walls, recalled
from spatialnpz._solver.setup.start import ambient_values
from spatialnpz._solver.setup.wiring import Wiring, time_table

from .box import add_box_diffusion, box_job
from .geometry import SPARE, make_axes, make_line
from .line import add_transport
from .spreading import transport_delays
from .volume_structs import (
    EXTRAPOLATED,
    FIXED,
    GHOSTS,
    NEAREST,
    Band,
    Boundary,
    CarriedDelay,
    Coefficient,
    Reduction,
    Tracer,
    Volumes,
)

_WALL_KINDS = ("closed", "open", "value", "inflow")  # in the order of their numbers
_REDUCTION_KINDS = ("above", "integral", "top", "bottom")


def make_volumes(w: Workspace, assembly: Assembly, wiring: Wiring) -> Volumes:
    domain = assembly.problem.domain
    is_line, padded = len(domain.axes) == 1, domain.cells[0] + 2 * GHOSTS + SPARE
    grid = Volumes(
        periodic=domain.periodic,
        axis_count=len(domain.axes),
        axes=make_axes(domain),
        volumes=domain.volumes,
        transport_function=linked(add_transport if is_line else add_box_diffusion),
        has_walls=bool(domain.walls),
        wall_inputs=np.zeros((len(wiring.symbols.rows), 2)),
    )
    grid.allocate(scratch=(max(4, 2 * w.team.threads), padded), spare=(1, w.stride))
    grid.fill(**({"line": make_line(domain)} if is_line else {"box_function": linked(box_job)}))
    at_walls: list[Expr] = []  # the outputs of the walls' formulas
    _add_tracers(grid, assembly, wiring, at_walls)
    _add_reductions(grid, assembly, wiring, at_walls)
    _add_delays(grid, assembly)
    if domain.walls:
        _add_walls(w, grid, assembly, wiring, at_walls)
    return grid


def _add_tracers(grid: Volumes, assembly: Assembly, wiring: Wiring, at_walls: list[Expr]) -> None:
    """Fill in the tracers and their coefficients. Append what they need at the walls to `at_walls`."""
    problem, staging, non_negative = assembly.problem, wiring.staging, assembly.outline.non_negative
    values, padded = memory_values(problem.equations), grid.scratch.shape[1]
    fields = {field.name for field in problem.equations.fields}
    positive = {f.name: not f.signed and f.name in non_negative for f in problem.equations.fields}
    varying: dict[tuple[Expr, bool], Coefficient] = {}

    def coefficient(written: Expr, is_diffusivity: bool) -> Coefficient:
        if problem.equations.is_constant(written):
            return Coefficient(row=-1, faces=np.full(padded, problem.value(written)))
        part = staging.apply(written)
        if (part, is_diffusivity) not in varying:
            varying[part, is_diffusivity] = Coefficient(
                row=wiring.first_coefficient + staging.coefficients.index(part),
                wall_row=len(at_walls),
                is_diffusivity=is_diffusivity,
                # Not if it depends on a field: a harmonic mean of 0 would keep that out of an empty cell.
                is_harmonic=is_diffusivity and written.names.isdisjoint(fields),
                faces=np.zeros(padded),
                gradient_weights=np.zeros((2, padded)),
            )
            at_walls.append(part)
        return varying[part, is_diffusivity]

    def boundary(owner: str, carried: Carried, side: int) -> Boundary:
        wall, row = carried.walls[side], len(at_walls)
        if wall.kind in ("value", "inflow"):
            at_walls.append(staging.apply(substitute(wall.value, values)))
            at_walls.extend([derivative(at_walls[-1], owner)] if wall.kind == "inflow" else [])
        slot = assembly.inflows.get((owner, side), -1)
        return Boundary(kind=_WALL_KINDS.index(wall.kind), row=row, record_slot=slot)

    tracers = [
        Tracer(
            state=index,
            origin=wiring.channels.index(state.channel) if state.link < 0 else -1,
            feeder=state.link,
            limited=positive.get(state.owner, all(positive.values()) and state.owner in non_negative),
            advected=not vanishes(state.carried.velocity, problem.parameters),
            diffusivity=coefficient(state.carried.diffusivity, True),
            velocity=coefficient(state.carried.velocity, False),
            walls=[boundary(state.owner, state.carried, side) for side in (0, 1)],
            radius=2,
        )
        for index, state in enumerate(assembly.states)
        if state.carried
    ]
    grid.fill(tracer_count=len(tracers), tracers=tracers)
    grid.fill(coefficient_count=len(varying), coefficients=list(varying.values()))


def _held_and_unheld(wiring: Wiring, expressions: list[Expr]) -> list[list[Expr]]:
    """Return the expressions with switches held, for steps; then, if different, as given, for records."""
    held = [wiring.plan.hold(expression) for expression in expressions]
    return [held] if held == expressions else [held, expressions]


def _add_reductions(grid: Volumes, assembly: Assembly, wiring: Wiring, at_walls: list[Expr]) -> None:
    """Fill in the reductions. Append the arguments of `top` and `bottom` to `at_walls`."""
    reductions, integrands = [], list[Expr]()
    for node, name in assembly.reductions.items():
        evaluated = at_walls if node.op in AT_WALLS else integrands
        kind, row = _REDUCTION_KINDS.index(node.op), assembly.inputs.index(name)
        reductions.append(Reduction(kind=kind, row=row, source=len(evaluated)))
        evaluated.append(wiring.staging.apply(node.args[0]))
    before_walls = sum(not needs_walls(node) for node in assembly.reductions)
    grid.fill(reduction_count=len(reductions), reductions=reductions, before_walls=before_walls)
    if integrands:
        jobs = tuple((part,) for version in _held_and_unheld(wiring, integrands) for part in version)
        grid.integrands = wiring.symbols.formulas(jobs, [0])
        grid.record_job_offset = len(jobs) - len(integrands)


def _add_walls(w: Workspace, grid: Volumes, assembly: Assembly, wiring: Wiring, at_walls: list[Expr]) -> None:
    """Compile the walls' formulas, and arrange for each of their inputs to get its values at the walls."""
    problem, rows = assembly.problem, wiring.symbols.rows
    [axis], centres = problem.domain.axes, problem.domain.centres[problem.domain.axes[0]]
    ends = np.array([0, problem.domain.lengths[0]])
    for name in wiring.static:
        try:
            values = ambient_values(problem, frozenset([name]), **{axis: ends})
        except BadKey:  # a profile that stops at the outer centres
            values = ambient_values(problem, frozenset([name]), **{axis: centres[[0, -1]]})
        grid.wall_inputs[rows.index(name)] = values[name]
    tables = list(w.tables)
    for pair, table in wiring.tables.items():
        if table.across:
            places = np.clip(ends, table.levels[0], table.levels[-1])
            tables.append(time_table(table, places, *(grid.wall_inputs[rows.index(name)] for name in pair)))
    w.fill(table_count=len(tables), tables=tables)
    extrapolated = set(assembly.inputs) - set(assembly.reductions.values())
    jobs = tuple(map(tuple, _held_and_unheld(wiring, at_walls)))
    grid.fill(
        input_rows=len(rows),
        wall_rules=[
            EXTRAPOLATED if name in extrapolated else NEAREST if name in wiring.sides else FIXED
            for name in rows
        ],
        wall_formulas=wiring.symbols.formulas(jobs, range(len(at_walls))),
        wall_outputs=np.zeros((len(at_walls), 2)),
        wall_record_job=len(jobs) - 1,
    )


def _add_delays(grid: Volumes, assembly: Assembly) -> None:
    """Fill in the transported discrete delays, each with its matrix exp(τ A) along every axis."""
    domain, delays = assembly.problem.domain, []
    for form in (form for form in assembly.outline.forms if form.carried and not form.links):
        from spatialnpz._solver.memory.carried_delays import lag_propagator

        name = form.delay.name
        mixing, velocity = (
            np.full(domain.size, evaluate(part, ambient_values(assembly.problem, part.names)))
            for part in form.delay.transport[:2]
        )
        bands = []
        for length, count in zip(domain.lengths, domain.cells, strict=True):
            line, walls = replace(domain, lengths=(length,), cells=(count,)), form.delay.walls
            first, weights = lag_propagator(line, mixing[:count], velocity[:count], walls, form.kernel.mean)
            bands.append(Band(first=first, count=weights.shape[1], weights=weights))
        source, row = assembly.inputs.index(recalled(name)), assembly.inputs.index(memory(name))
        delays.append(CarriedDelay(recalled=source, row=row, bands=bands))
    if delays:
        grid.fill(delay_count=len(delays), delays=delays, delay_function=linked(transport_delays))
