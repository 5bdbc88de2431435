"""What the papers' scripts share: where datasets go, the reduced size, and the table of numbers."""

import argparse
from pathlib import Path

import spatialnpz as npz

HERE = Path(__file__).parent


class Paper:
    def __init__(self, script):
        parser = argparse.ArgumentParser(description="Write the datasets behind a paper's figures.")
        parser.add_argument("--output", type=Path, default=HERE.parent / "output")
        parser.add_argument("--quick", action="store_true", help="a reduced size, for testing")
        options = parser.parse_args()
        self.quick = options.quick
        self.folder = options.output / Path(script).stem
        self.folder.mkdir(parents=True, exist_ok=True)
        for stale in self.folder.glob("*.nc"):
            stale.unlink()
        self._table = self.folder / "numbers.md"
        self._table.write_text("| quantity | published | spatialnpz |\n|---|---|---|\n", "utf-8")

    def some(self, cases):
        """All the cases, or at the reduced size the first."""
        return list(cases)[: 1 if self.quick else None]

    def grid(self, points):
        return 10 if self.quick else points

    def save(self, name, command, *arguments, **options):
        """Compute and store one dataset. A continuation that stalls keeps what it found, and says so."""
        try:
            data = command(*arguments, **options)
        except npz.ComputationError as error:
            if error.partial is None or command not in (npz.branch, npz.chart):
                raise
            print(f"{name}: {error}")
            data = error.partial
        data.to_netcdf(self.folder / f"{name}.nc", engine="h5netcdf")
        return data

    def compare(self, quantity, published, *values, digits=7):
        ours = ", ".join(f"{float(value):.{digits}g}" for value in values)
        with self._table.open("a", encoding="utf-8") as table:
            table.write(f"| {quantity} | {published} | {ours} |\n")


def located(branch, kind):
    """The parameter at each bifurcation of one kind."""
    return sorted(branch.value[branch.kind == kind].values)
