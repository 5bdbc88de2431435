"""The three ways in which the package says that something is wrong."""

import difflib
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """A run file, table or argument is wrong. Nothing was written.

    The message names the file and the key, and says what to do. Commands exit with status 2.

    Examples
    --------
    >>> try:
    ...     load("gourley-ruan", {"tau2": -1})
    ... except InputError as error:
    ...     print(error)
    """


class ComputationError(RuntimeError):
    """A computation failed, a check disagreed, or a file could not be written. Commands exit with status 1.

    Parameters
    ----------
    message : str
        The cause.
    partial : xarray.Dataset, optional
        What was computed before the failure. It is kept as the attribute `partial`, which may be None.

    Examples
    --------
    >>> blow_up = {"fields": {"u": {"rate": "u^2"}}, "initial": {"u": 1}, "time": {"end": 2}}
    >>> try:
    ...     result = run(blow_up)
    ... except ComputationError as error:
    ...     result = error.partial
    """

    def __init__(self, message: str, partial: Any = None) -> None:
        super().__init__(message)
        self.partial = partial


class AccuracyWarning(UserWarning):
    """A result was produced, but the solver cannot vouch for all of it.

    The message says what is in doubt. The dataset keeps it too, in its attribute `warnings`.

    Examples
    --------
    To stop at any doubt:

    >>> import warnings
    >>> warnings.simplefilter("error", AccuracyWarning)
    """


class BadKey(InputError):
    """A fault in one key of a run file. `Setup.blame` adds the file and the value."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key = key
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}"


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    choices = list(known)
    close = [choice for choice in choices if choice.casefold() == word.casefold()]
    close = close or difflib.get_close_matches(word[:100], choices, n=1)
    if close:
        return f"Did you mean '{close[0]}'?"
    if not choices:
        return "None is declared."
    return f"Choose from: {', '.join(choices[:30])}{', ...' if len(choices) > 30 else ''}."
