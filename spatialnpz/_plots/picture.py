"""A figure that needs no screen and no pyplot."""

import io

from matplotlib.figure import Figure


class Picture(Figure):
    """pyplot does not know it, so a notebook shows it once and a loop over many leaks none."""

    def __init__(self) -> None:
        super().__init__(figsize=(7.5, 4.8), layout="constrained")

    def _repr_png_(self) -> bytes:
        """A notebook knows how to show a plain figure only after pyplot has drawn one."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()
