"""The expressions that finite volumes evaluate besides the rates."""

from spatialnpz._errors import BadKey
from spatialnpz._model.expressions.graph import substitute, walk
from spatialnpz._model.transport import axes_of_names
from spatialnpz._solver.setup.assembly import Assembly
from spatialnpz._solver.setup.rates import AT_WALLS, Staging, memory, memory_values, needs_walls


def stage_transport(assembly: Assembly) -> Staging:
    """Collect the varying coefficients, integrands and wall formulas, with a symbol for each reduction."""
    problem, equations = assembly.problem, assembly.problem.equations
    plain, values = Staging(tuple(assembly.reductions.items())), memory_values(equations)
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
    return Staging(plain.reductions, coefficients, (*integrands, *at_walls), watched)
