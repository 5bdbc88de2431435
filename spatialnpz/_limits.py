"""Bounds on input, far above real use, so that a slip is refused at once and exhausts no machine."""

from ._errors import InputError
from ._resources import free_memory

RUN_FILE_BYTES = 16 * 2**20
TABLE_BYTES = 64 * 2**20
TABLE_ROWS = 10**6
TABLE_LINE_LENGTH = 100_000
KERNEL_ROWS = 10_000
EXPRESSION_LENGTH = 10_000
EXPRESSIONS_LENGTH = 200_000  # of all in a run together
EXPRESSION_NESTING = 64
MODEL_OPERATIONS = 20_000
COMPILED_OPERATIONS = 150_000  # with all that the solver adds to the model's own
TABLE_ENTRIES = 1_000
INHERITANCE_DEPTH = 16
CELLS = 2**27
CLASSES = 2_000  # of one field or delay, over all its indices
CLASS_TERMS = 2**24  # of one expression
RECORDS = 10**7
SWEEP_POINTS = 10**6
_SURELY_FREE_BYTES = 2**26  # not worth asking the system for


def require_memory(size: float, what: str, mend: str) -> None:
    """Refuse, before allocating, `size` bytes that are not free for this process."""
    if size < _SURELY_FREE_BYTES:
        return
    free = free_memory()
    if size > free:
        raise InputError(
            f"{what} needs {size / 1e9:.3g} GB of memory and {free / 1e9:.3g} GB is free. {mend}"
        )
