"""The public face of a loaded run file."""

from __future__ import annotations

import os
from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, TypeAlias

from spatialnpz._errors import InputError

from .layers import read_layers
from .problem import Problem
from .starts.labelled import check_classes, check_coordinates

if TYPE_CHECKING:
    import xarray as xr

Source: TypeAlias = "Setup | str | os.PathLike[str] | Mapping[str, Any] | xr.Dataset"


class Setup:
    """A model with its parameters, domain, start and solver settings. Make one with `load`.

    It cannot be changed, and every function that computes takes it as its first argument.

    Attributes
    ----------
    parameters : mapping
        The value of each parameter: a number, or over classes an array.
    run_file : str
        The resolved TOML, which needs no other file.

    Examples
    --------
    >>> setup = load("gourley-ruan")
    >>> load(setup, {"tau2": 9}).parameters["tau2"]
    9.0
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The value of each parameter. To change one, call `load(setup, {name: value})`."""
        return MappingProxyType(self._problem.parameters | self._problem.class_parameters)

    @property
    def run_file(self) -> str:
        """The resolved TOML, which needs no other file."""
        return self._problem.run_file

    def __repr__(self) -> str:
        fields = ", ".join(map(self._problem.classes.spelt, self._problem.document["fields"]))
        domain = self._problem.domain
        cells = " x ".join(map(str, domain.cells))
        grid = f"{'a column of ' * domain.column}{cells} {'uneven ' * bool(domain.uneven)}cells"
        grid += ", periodic" * domain.periodic
        return f"<Setup {self._problem.name}: {fields}; {grid if cells else 'well mixed'}>"

    def _repr_markdown_(self) -> str:
        from .display import markdown

        return markdown(self._problem)


def load(source: Source, overrides: Mapping[str, Any] | None = None) -> Setup:
    """Read and check a run.

    Parameters
    ----------
    source : str, path, dict, xarray.Dataset or Setup
        A built-in model's name, the path of a run file or of an output file, a dict shaped like a run
        file, a dataset that this package made, or another setup.
    overrides : dict, optional
        New values for parameters and for dotted paths in the run file. A start may be an array.

    Returns
    -------
    Setup

    Raises
    ------
    InputError
        If the source cannot be read, or a key or a value is wrong. The message names it.

    Examples
    --------
    >>> setup = load("gourley-ruan", {"tau2": 9, "delays.growth.kernel": "strong"})
    >>> finer = load(setup, {"domain.cells": 512})
    """
    if overrides is not None and not isinstance(overrides, Mapping):
        raise InputError('Give overrides as a dict, such as {"tau2": 9}.')
    if isinstance(source, Setup):
        if not overrides:
            return source
        problem = source._problem.overridden(overrides)
    else:
        layers = read_layers(source)
        problem = Problem(layers.overridden(overrides) if overrides else layers)
    maturities = {f"initial.{s.name}": problem.value(s.maturity) for s in problem.equations.stages}
    with problem.blame():
        for given in (source if isinstance(source, dict) else {}, overrides or {}):
            check_classes(given, problem.classes.over)
            check_coordinates(given, problem.domain, maturities)
    return Setup(problem)


def problem_of(source: Source) -> Problem:
    """What every public function does first with its `setup` argument."""
    return load(source)._problem
