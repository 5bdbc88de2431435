"""How the stored runs in years were made, each by the release of its format. They must not be made again."""

from pathlib import Path

import spatialnpz as npz
from spatialnpz._files.format import FORMAT_VERSION

MODEL = {
    "fields": {"u": {"rate": "1"}},
    "events": {"cut": {"every": 0.73, "set": {"u": "u/2"}}},
    "initial": {"u": 0},
    "time": {"end": 12, "save_every": 0.1, "units": "year"},
}

for name, overrides in {"years": {}, "dated-years": {"time.start": "2020-01-01"}}.items():
    npz.run(npz.load(MODEL, overrides), Path(__file__).with_name(f"format-{FORMAT_VERSION}-{name}.nc"))
