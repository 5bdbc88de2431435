"""Beyond the papers: an NPZD water column, in the last of ten years."""

from paper import Paper

import spatialnpz as npz

paper = Paper(__file__)
days = 365 * (1 if paper.quick else 10)
paper.save("year", npz.run, npz.load("seasonal-column", {"time.end": days, "time.save_from": days - 365}))
