"""A setup as a notebook shows it: Markdown with typeset equations and a table of parameters."""

from collections.abc import Iterator

from spatialnpz._model.expressions.typeset import latex, latex_name

from .clock import Clock
from .problem import Problem
from .schema import Document

_KERNEL_NUMBERS = ("mean", "shape", "variance", "half_width", "diffusivity")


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
    d = r"\partial " if spatial else "d"
    for name, field in document["fields"].items():
        u, rate = latex_name(name), latex(field["rate"])
        if spatial and field.get("diffusivity", 0) != 0:
            diffusion = rf"{latex(field['diffusivity'], as_factor=True)}\,\nabla^2 {u}"
            rate = f"{diffusion} {'' if rate[0] in '+-' else '+ '}{rate}"
        yield rf"\frac{{{d}{u}}}{{{d}t}} &= {rate}"
    for name, stage in document.get("stages", {}).items():
        yield from _stage(latex_name(name), stage)
    for name, delay in document.get("delays", {}).items():
        yield rf"{latex_name(name)} &= {_delay(name, delay, spatial)}"
    for section in ("definitions", "conserved"):
        for name, formula in document.get(section, {}).items():
            yield f"{latex_name(name)} &= {latex(formula)}"


def _stage(rho: str, stage: Document) -> Iterator[str]:
    speed, mortality = (latex(stage.get(part, 0), as_factor=True) for part in ("speed", "mortality"))
    yield (
        rf"\frac{{\partial {rho}}}{{\partial t}} + {speed}\,\frac{{\partial {rho}}}{{\partial s}} "
        rf"&= -{mortality}\,{rho}, \quad 0 \le s \le {latex(stage['maturity'])}"
    )
    yield rf"{speed}\,{rho}(t, 0) &= {latex(stage['births'])}"


def _delay(name: str, delay: Document, spatial: bool) -> str:
    """The lag is t', which no user's name can be."""
    lag = latex(delay["mean"], as_factor=True) if delay["kernel"] == "discrete" else "t'"
    past = rf"\left[{latex(delay['of'])}\right](t - {lag})"
    if spatial and delay.get("diffusivity", 0) != 0:
        past = rf"e^{{{lag}\,{latex(delay['diffusivity'], as_factor=True)}\,\nabla^2}}\,{past}"
    if delay["kernel"] == "discrete":
        return past
    return rf"\int_0^\infty f_{{{latex_name(name)}}}(t')\,{past}\,dt'"


def _remarks(problem: Problem) -> Iterator[str]:
    for name, delay in problem.document.get("delays", {}).items():
        numbers = [
            f", {key.replace('_', ' ')} ${latex(delay[key])}$" for key in _KERNEL_NUMBERS if key in delay
        ]
        yield f"${latex_name(name)}$: {delay['kernel']} kernel{''.join(numbers)}"
    for name, table in problem.tables.items():
        period = f", period {table.period:g}" if table.period else ""
        first, last = table.knots[[0, -1]]
        across = (
            f", and ${table.across}$ from {table.levels[0]:g} to {table.levels[-1]:g}" if table.across else ""
        )
        yield f"${latex_name(name)}$: data for ${table.along}$ from {first:g} to {last:g}{period}{across}"
    if (clock := problem.clock) != Clock():
        unit = "has no unit" if clock.unit == "1" else f"is in {clock.unit}s"
        yield f"$t$ {unit}" + (f" since {clock.instant(0)}" if clock.start else "")
    domain = problem.domain
    lengths, cells = (" × ".join(f"{n:g}" for n in sizes) for sizes in (domain.lengths, domain.cells))
    units = "" if domain.units == "1" else f" {inert(domain.units)}"
    yield f"Domain of {lengths}{units} with no-flux walls, in {cells} cells" if cells else "Well mixed"


def _parameter_table(problem: Problem) -> str:
    rows = ["| parameter | value | units | description |", "|:--|--:|:--|:--|"]
    for name, value in problem.parameters.items():
        entry = problem.document["parameters"][name]
        formula = f"${latex(entry['value'])}$ = " if isinstance(entry["value"], str) else ""
        units, description = (inert(entry.get(key, "")) for key in ("units", "description"))
        rows.append(f"| `{name}` | {formula}{value:.10g} | {units} | {description} |")
    return "\n".join(rows) if problem.parameters else ""
