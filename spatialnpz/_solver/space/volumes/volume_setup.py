"""Setting up finite volumes: the expressions that they evaluate besides the rates, and their struct."""

import numpy as np

from spatialnpz._errors import BadKey
from spatialnpz._model.equations import Carried
from spatialnpz._model.expressions.calculus import derivative
from spatialnpz._model.expressions.graph import Expr, substitute, walk
from spatialnpz._model.transport import axes_of_names, vanishes
from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.jit import linked
from spatialnpz._solver.setup.assembly import Assembly
from spatialnpz._solver.setup.rates import AT_WALLS, GridExpressions, memory, memory_values, needs_walls
from spatialnpz._solver.setup.start import ambient_values
from spatialnpz._solver.setup.wiring import Wiring, time_table

from .box import add_box_diffusion, box_job
from .geometry import PADDING, make_axes, make_line
from .line import add_transport
from .spreading import add_carried_delays
from .volume_structs import EXTRAPOLATED, FIXED, NEAREST, Boundary, Coefficient, Reduction, Tracer, Volumes

_WALL_KINDS = ("closed", "open", "value", "inflow")  # in the order of their numbers
_REDUCTION_KINDS = ("above", "integral", "top", "bottom")


def transport_expressions(assembly: Assembly) -> GridExpressions:
    """Collect the varying coefficients, integrands and wall formulas, with a symbol for each reduction."""
    problem, equations = assembly.problem, assembly.problem.equations
    plain, values = GridExpressions(tuple(assembly.reductions.items())), memory_values(equations)
    owners = list({id(state.carried): state.carried for state in assembly.states if state.carried}.values())
    varying = [part for owner in owners for part in owner.transport[:2] if not equations.is_constant(part)]
    at_walls = [substitute(wall.value, values) for owner in owners for wall in owner.walls]
    at_walls += [node.args[0] for node in assembly.reductions if node.op in AT_WALLS]
    for node in walk(at_walls + varying if problem.domain.walls else []):
        if node in assembly.reductions and node.op not in AT_WALLS and needs_walls(node):
            raise BadKey("fields", f"a wall cannot depend on {node.op}() of something at a wall.")
    at_walls = [plain.apply(part) for part in at_walls]
    coefficients = tuple(dict.fromkeys(map(plain.apply, varying)))
    integrands = [plain.apply(node.args[0]) for node in assembly.reductions if node.op not in AT_WALLS]
    # Watches are evaluated in the cells, so they can cover only the uniform parts of a wall's formula.
    axes_of = axes_of_names(equations, problem.domain, problem.document)
    local = {name for name, axes in axes_of.items() if axes - {"t"}}
    local |= {memory(name) for name in local}
    local |= {name for name in assembly.reductions.values() if name.startswith("above")}
    uniform = [node for node in walk(at_walls) if node.args and node.names.isdisjoint(local)]
    watched = (*coefficients, *integrands, *uniform)
    return GridExpressions(plain.reductions, coefficients, (*integrands, *at_walls), watched)


def make_volumes(w: Workspace, assembly: Assembly, wiring: Wiring) -> Volumes:
    """Return the struct with the geometry, tracers, reductions, transported delays and walls filled in."""
    domain = assembly.problem.domain
    is_line, padded = len(domain.axes) == 1, domain.cells[0] + PADDING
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
    add_carried_delays(grid, assembly)
    if domain.walls:
        _add_walls(w, grid, assembly, wiring, at_walls)
    return grid


def _add_tracers(grid: Volumes, assembly: Assembly, wiring: Wiring, at_walls: list[Expr]) -> None:
    """Fill in the tracers and their coefficients. Append what they need at the walls to `at_walls`."""
    problem, extras, non_negative = assembly.problem, wiring.extras, assembly.outline.non_negative
    values, padded = memory_values(problem.equations), grid.scratch.shape[1]
    fields = {field.name for field in problem.equations.fields}
    positive = {f.name: not f.signed and f.name in non_negative for f in problem.equations.fields}
    varying: dict[tuple[Expr, bool], Coefficient] = {}

    def coefficient(written: Expr, is_diffusivity: bool) -> Coefficient:
        """Return the struct of a diffusivity or velocity. Tracers share one that varies."""
        if problem.equations.is_constant(written):
            return Coefficient(row=-1, faces=np.full(padded, problem.value(written)))
        part = extras.apply(written)
        if (part, is_diffusivity) not in varying:
            varying[part, is_diffusivity] = Coefficient(
                row=wiring.first_coefficient + extras.coefficients.index(part),
                wall_row=len(at_walls),
                is_diffusivity=is_diffusivity,
                # Not if it depends on a field: a harmonic mean of 0 would keep that out of an empty cell.
                is_harmonic=is_diffusivity and written.names.isdisjoint(fields),
                faces=np.zeros(padded),
                gradient_weights=np.zeros((2, padded)),
            )
            at_walls.append(part)
        return varying[part, is_diffusivity]

    def boundary(owner: str, carried: Carried, end: int) -> Boundary:
        wall, row = carried.walls[end], len(at_walls)
        if wall.kind in ("value", "inflow"):
            at_walls.append(extras.apply(substitute(wall.value, values)))
            at_walls.extend([derivative(at_walls[-1], owner)] if wall.kind == "inflow" else [])
        slot = assembly.inflows.get((owner, end), -1)
        return Boundary(kind=_WALL_KINDS.index(wall.kind), row=row, record_slot=slot)

    tracers = [
        Tracer(
            state=index,
            origin=wiring.origin(state),
            feeder=state.link,
            limited=positive.get(state.owner, all(positive.values()) and state.owner in non_negative),
            advected=not vanishes(state.carried.velocity, problem.parameters),
            diffusivity=coefficient(state.carried.diffusivity, True),
            velocity=coefficient(state.carried.velocity, False),
            walls=[boundary(state.owner, state.carried, end) for end in (0, 1)],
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
        evaluated.append(wiring.extras.apply(node.args[0]))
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
    rules = dict.fromkeys(wiring.sides, NEAREST) | dict.fromkeys(extrapolated, EXTRAPOLATED)
    jobs = tuple(map(tuple, _held_and_unheld(wiring, at_walls)))
    grid.fill(
        input_rows=len(rows),
        wall_rules=[rules.get(name, FIXED) for name in rows],
        wall_formulas=wiring.symbols.formulas(jobs, range(len(at_walls))),
        wall_outputs=np.zeros((len(at_walls), 2)),
        wall_record_job=len(jobs) - 1,
    )
