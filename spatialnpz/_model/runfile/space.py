"""Reading the domain, and how each field or delay moves through it."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from spatialnpz import _limits
from spatialnpz._errors import BadKey
from spatialnpz._model.domain import Domain
from spatialnpz._model.equations import Wall
from spatialnpz._model.expressions.graph import ZERO

from .schema import WALLS, Document, as_list
from .scope import Read
from .settings import Number, bounded

_DEFAULT_CELLS = 64
_EVEN = 1e-9  # of a cell: edges that were typed with a dozen digits are meant to be even


def read_domain(document: Document, number: Number) -> Domain:
    if "domain" not in document:
        return Domain()
    table = document["domain"]
    if "length" in table and "depth" in table:
        raise BadKey("domain", "has both `length` and `depth`. Keep `depth` for a water column.")
    if not table.keys() & {"length", "depth", "edges"}:
        raise BadKey(
            "domain", "has no `length` or `depth`. Add one, or remove [domain] for a well-mixed model."
        )
    extent = "length" if "length" in table else "depth"
    key, given = f"domain.{extent}", table.get(extent, [])
    sizes = tuple(bounded(key, number(key, size), strictly=True) for size in as_list(given))
    if extent == "length" and not 1 <= len(sizes) <= 3:
        raise BadKey(key, "must be one length, or a list of two or three.")
    cells: tuple[int, ...]
    if "edges" in table:
        edges = _read_edges(table, number, sizes)
        sizes, cells = (edges[-1],), (len(edges) - 1,)
        uneven = tuple(edges) if np.ptp(np.diff(edges)) > _EVEN * edges[1] else ()
    else:
        cells, uneven = _read_counts(table, number, len(sizes)), ()
    if not all(1e-100 <= size <= 1e100 for size in sizes):
        raise BadKey(key, "must lie between 1e-100 and 1e100. Change its units.")
    periodic = table.get("walls") == "periodic"
    return Domain(sizes, cells, table.get("units", "1"), extent == "depth", periodic, uneven)


def _read_counts(table: Document, number: Number, axes: int) -> tuple[int, ...]:
    counts = table.get("cells", _DEFAULT_CELLS)
    counts = counts if isinstance(counts, list) else [counts] * axes
    if len(counts) != axes:
        raise BadKey("domain.cells", f"must be one count, or one for each of the {axes} lengths.")
    cells = tuple(int(bounded("domain.cells", number("domain.cells", n), 1, whole=True)) for n in counts)
    if math.prod(cells) > _limits.CELLS:
        raise BadKey("domain.cells", f"a grid may have {_limits.CELLS} cells in all. Use fewer.")
    return cells


def _read_edges(table: Document, number: Number, sizes: tuple[float, ...]) -> list[float]:
    key = "domain.edges"
    edges = [number(key, edge) if isinstance(edge, str) else float(edge) for edge in as_list(table["edges"])]
    if "cells" in table or len(sizes) > 1:
        raise BadKey(key, "stands in place of `cells`, on a domain of one axis. Keep one of them.")
    for lower, upper in pairwise(edges):
        if upper <= lower:
            raise BadKey(key, f"must rise, but {upper:g} follows {lower:g}. Depth counts downwards from 0.")
    if len(edges) < 2 or edges[0] != 0:
        raise BadKey(key, "must run from 0 to the far wall.")
    if sizes and abs(edges[-1] - sizes[0]) > _EVEN * sizes[0]:
        raise BadKey(key, f"ends at {edges[-1]:g}, but the far wall is at {sizes[0]:g}. Make them agree.")
    return edges


def read_transport(key: str, entry: Document, domain: Domain, formula: Read, rate: Read) -> dict[str, Any]:
    """Return the keywords of `Carried`. `formula` reads a coefficient, and `rate` a wall's value or flux."""
    for name in (*WALLS, "velocity", "diffusivity") if entry.get("pool") else ():
        if entry.get(name, 0) != 0:
            raise BadKey(f"{key}.{name}", "a pool is one number, and does not move. Remove this or `pool`.")
    for name in WALLS:
        if name in entry and name not in domain.walls:
            has = f"Its walls are {' and '.join(domain.walls)}." if domain.walls else _why_no_walls(domain)
            raise BadKey(f"{key}.{name}", f"the domain has no {name} wall. {has}")
    velocity = formula(f"{key}.velocity", entry.get("velocity", 0))
    if velocity is not ZERO and len(domain.axes) != 1:
        raise BadKey(f"{key}.velocity", "needs a [domain] of one axis: a `depth`, or one `length`.")
    walls = [Wall(), Wall()]
    for side, name in enumerate(domain.walls):
        if isinstance(wall := entry.get(name, "closed"), str):
            walls[side] = Wall(wall)
        else:
            [(kind, value)] = wall.items()
            walls[side] = Wall(kind, rate(f"{key}.{name}.{kind}", value))
    diffusivity = formula(f"{key}.diffusivity", entry.get("diffusivity", 0))
    return {"diffusivity": diffusivity, "velocity": velocity, "walls": tuple(walls)}


def _why_no_walls(domain: Domain) -> str:
    if domain.periodic:
        return "Its walls are joined, since domain.walls is periodic."
    return "On two or three axes all walls are closed." if domain.axes else "Add a [domain]."
