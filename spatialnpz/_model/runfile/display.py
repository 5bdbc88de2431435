"""A setup as a notebook shows it: Markdown with typeset equations and a table of parameters."""

from collections.abc import Iterator

from spatialnpz._model.expressions.classes import member_names
from spatialnpz._model.expressions.typeset import latex, latex_name, subscripted

from .classes.indices import family_of
from .clock import Clock
from .problem import Problem
from .schema import Document

_KERNEL_NUMBERS = ("mean", "shape", "variance", "half_width", "diffusivity", "velocity")
_SHOWN_TIMES = 6  # of an event


def markdown(problem: Problem) -> str:
    document = problem.document
    lines = r" \\ ".join(_equations(problem))
    parts = [
        f"**{inert(document.get('title', '').strip() or problem.name)}**",
        inert(document.get("reference", "")),
        rf"$$\begin{{aligned}} {lines} \end{{aligned}}$$",
        "\n".join(f"- {remark}" for remark in _remarks(problem)),
        _parameter_table(problem),
    ]
    return "\n\n".join(filter(None, parts))


def inert(text: str) -> str:
    """Users' text, which neither Markdown, HTML nor MathJax will take for its own."""
    words = " ".join("".join(char if char.isprintable() else " " for char in text).split())
    entities = "".join(char if char.isalnum() or char in " ,.-/()" else f"&#{ord(char)};" for char in words)
    # MathJax reads the finished page, entities decoded, but finds no formula across an element.
    for opener in "$\\":
        entities = entities.replace(f"&#{ord(opener)};", f"<span>&#{ord(opener)};</span>")
    return entities


def _equations(problem: Problem) -> Iterator[str]:
    document, spatial = problem.document, bool(problem.domain.axes)
    for name, field in document["fields"].items():
        u, rate = _named(problem, name), latex(field["rate"])
        d = r"\partial " if spatial and not field.get("pool") else "d"
        if moving := _transport(problem, name, field, u):
            rate = moving if rate == "0" else f"{moving} {'' if rate[0] in '+-' else '+ '}{rate}"
        yield rf"\frac{{{d}{u}}}{{{d}t}} &= {rate}"
    for name, stage in document.get("stages", {}).items():
        yield from _stage(latex_name(name), stage)
    for name, delay in document.get("delays", {}).items():
        yield rf"{_named(problem, name)} &= {_delay(problem, name, delay)}"
    for section in ("definitions", "conserved"):
        for name, formula in document.get(section, {}).items():
            yield f"{_named(problem, name)} &= {latex(formula)}"


def _named(problem: Problem, name: str) -> str:
    return subscripted(name, [latex_name(index.name) for index in problem.classes.over.get(name, ())])


def _transport(problem: Problem, name: str, entry: Document, u: str) -> str:
    """Diffusion and velocity acting on `u`. A coefficient that varies stays inside the derivative."""
    domain, equations = problem.domain, problem.equations
    if not domain.axes:
        return ""
    owners = [owner for owner in equations.carried if family_of(owner.name) == name]
    along, terms = rf"\partial_{domain.axes[0]}", []
    if entry.get("diffusivity", 0) != 0:
        mixing = latex(entry["diffusivity"], as_factor=True)
        gradient = along if domain.column else r"\nabla"
        if all(equations.is_constant(owner.diffusivity) for owner in owners):
            terms.append(rf"{mixing}\,{gradient}^2 {u}")
        elif len(domain.axes) == 1:
            terms.append(rf"{along}\left({mixing}\,{along} {u}\right)")
        else:
            terms.append(rf"\nabla\cdot\left({mixing}\,\nabla {u}\right)")
    if entry.get("velocity", 0) != 0:
        velocity = latex(entry["velocity"], as_factor=True)
        if all(equations.is_constant(owner.velocity) for owner in owners):
            terms.append(rf"- {velocity}\,{along} {u}")
        else:
            terms.append(rf"- {along}\left({velocity}\,{u}\right)")
    return " ".join(terms).rstrip()


def _stage(rho: str, stage: Document) -> Iterator[str]:
    speed, mortality = (latex(stage.get(part, 0), as_factor=True) for part in ("speed", "mortality"))
    yield (
        rf"\frac{{\partial {rho}}}{{\partial t}} + {speed}\,\frac{{\partial {rho}}}{{\partial s}} "
        rf"&= -{mortality}\,{rho}, \quad 0 \le s \le {latex(stage['maturity'])}"
    )
    yield rf"{speed}\,{rho}(t, 0) &= {latex(stage['births'])}"


def _delay(problem: Problem, name: str, delay: Document) -> str:
    """The lag is t', which no user's name can be."""
    lag = latex(delay["mean"], as_factor=True) if delay["kernel"] == "discrete" else "t'"
    past = rf"\left[{latex(delay['of'])}\right](t - {lag})"
    if moving := _transport(problem, name, delay, ""):
        is_one_term = delay.get("velocity", 0) == 0
        generator = moving if is_one_term else rf"\left({moving}\right)"
        past = rf"e^{{{lag}\,{generator}}}\,{past}"
    if delay["kernel"] == "discrete":
        return past
    return rf"\int_0^\infty f_{{{latex_name(name)}}}(t')\,{past}\,dt'"


def _remarks(problem: Problem) -> Iterator[str]:
    for name, index in problem.classes.indices.items():
        yield rf"${latex_name(name)} = 1, \dots, {index.size}$"
    for name, delay in problem.document.get("delays", {}).items():
        numbers = [
            f", {key.replace('_', ' ')} ${latex(delay[key])}$" for key in _KERNEL_NUMBERS if key in delay
        ]
        yield f"${latex_name(name)}$: {delay['kernel']} kernel{''.join(numbers)}"
    for name, table in problem.tables.items():
        period = f", period {table.period:g}" if table.period else ""
        first, last = table.knots[[0, -1]]
        levels = table.levels
        across = f", and ${table.across}$ from {levels[0]:g} to {levels[-1]:g}" if table.across else ""
        yield f"${latex_name(name)}$: data for ${table.along}$ from {first:g} to {last:g}{period}{across}"
    for name in dict.fromkeys(family_of(event.name) for event in problem.equations.events):
        yield _event(problem, name)
    if (clock := problem.clock) != Clock():
        unit = "has no unit" if clock.unit == "1" else f"is in {clock.unit}s"
        yield f"$t$ {unit}" + (f" since {clock.instant(0)}" if clock.start else "")
    yield from _space(problem)


def _space(problem: Problem) -> Iterator[str]:
    domain, document = problem.domain, problem.document
    if not domain.axes:
        yield "Well mixed"
        return
    walls = "periodic walls" if domain.periodic else "no-flux walls"
    for name, entry in (document["fields"] | document.get("delays", {})).items():
        u = latex_name(name)
        if entry.get("pool"):
            yield f"${u}$ is a pool: one number, not a profile"
        for side in (side for side in domain.walls if entry.get(side, "closed") != "closed"):
            wall, walls = entry[side], "otherwise no-flux walls"
            if wall == "open":
                yield f"At the {side}, ${u}$ leaves with its velocity"
            elif "value" in wall:
                yield f"At the {side}, ${u} = {latex(wall['value'])}$"
            else:
                yield f"At the {side}, the flux of ${u}$ inwards is ${latex(wall['inflow'])}$"
    lengths, cells = (" × ".join(f"{n:g}" for n in sizes) for sizes in (domain.lengths, domain.cells))
    units = "" if domain.units == "1" else f" {inert(domain.units)}"
    extent = f"{lengths}{units}"
    shape = f"Column of depth {extent}, $z$ downwards," if domain.column else f"Domain of {extent}"
    grid = f"{shape} with {walls}, in {cells} cells"
    if domain.uneven:
        grid += f" from {domain.volumes.min():.3g} to {domain.volumes.max():.3g}{units} wide"
    yield grid


def _event(problem: Problem, name: str) -> str:
    entry, clock, over = problem.document["events"][name], problem.clock, problem.classes.events.get(name, ())
    schedule = problem.schedules[member_names(name, over)[0]]
    if "when" in entry:
        trigger = f"each time that ${latex(entry['when'])}$ becomes true"
    elif schedule.every:
        trigger = f"every {clock.span(schedule.every)} from {clock.instant(schedule.first)}"
    else:
        more = len(schedule.times) - _SHOWN_TIMES
        trigger = f"at {', '.join(map(clock.instant, schedule.times[:_SHOWN_TIMES]))}"
        trigger += f" and {more} more" if more > 0 else ""
    if over:
        first = "" if "when" in entry else "for the first "
        trigger = f"in each class of {inert(' and '.join(index.name for index in over))}, {first}{trigger}"
    changes = (rf"${_named(problem, u)} \leftarrow {latex(value)}$" for u, value in entry["set"].items())
    return f"Event {inert(name)}, {trigger}: {', '.join(changes)}"


def _parameter_table(problem: Problem) -> str:
    rows = ["| parameter | value | units | description |", "|:--|--:|:--|:--|"]
    values = {name: f"{value:.10g}" for name, value in problem.parameters.items()}
    values |= {name: f"{v.min():.4g} to {v.max():.4g}" for name, v in problem.class_parameters.items()}
    for name, value in values.items():
        entry = problem.document["parameters"][name]
        formula = f"${latex(entry['value'])}$ = " if isinstance(entry["value"], str) else ""
        units, description = (inert(entry.get(key, "")) for key in ("units", "description"))
        rows.append(f"| `{problem.classes.spelt(name)}` | {formula}{value} | {units} | {description} |")
    return "\n".join(rows) if values else ""
