"""The mode in which compiled code checks its bounds. `make test-all` runs this folder in it too."""

import numpy as np
import pytest

import spatialnpz as npz
from spatialnpz._solver.runtime.bounds_checks import CHECKED
from spatialnpz._solver.runtime.jit import linked
from spatialnpz._solver.runtime.structs import Struct

pytestmark = pytest.mark.skipif(not CHECKED, reason="needs SPATIALNPZ_CHECK_BOUNDS=1")


@pytest.fixture
def rig():
    import bounds_program as module

    whole = np.arange(60.0)
    box = module.Box(values=whole[10:50], counts=np.zeros(3), table=np.zeros((3, 5)))
    box.fill(function=linked(module.put), items=[module.Item(number=4)])

    def touch(way, index):
        box.way = way
        return module.touch(box.address, index)

    return touch, box, whole


@pytest.mark.parametrize(
    ("way", "good", "result", "bad", "words"),
    [
        (0, 39, 49, 40, r"touch \(bounds_program.py:\d+\) reads element 40 of Box.values, which has 40"),
        (0, 0, 10, -1, "reads element -1 of Box.values"),
        (0, 0, 10, 2**50, "of Box.values"),
        (1, 2, 0, 3, "element 3 of Box.counts, which has 3"),
        (2, 2, 0, 3, "element 3 of Box.table, which has 3"),
        (3, 4, 0, 5, "writes element 15 of the values in Box.table, which has 15"),
        (4, -30, 0, 10, r"put \(.*\) writes element 40 of Box.values"),
        (5, 1, sum(range(26, 42)), 2, "reads elements 32 to 47 of Box.values"),
        (6, 36, 0, 37, "writes elements 37 to 40 of Box.values"),
        (7, 0, 4, 1, "element 1 of Box.items"),
        (8, 2, 0, 3, "writes element 3 of Box.counts"),
    ],
)
def test_the_last_element_is_allowed_and_the_next_is_named(rig, way, good, result, bad, words):
    touch, _, whole = rig
    assert touch(way, good) == result
    with pytest.raises(IndexError, match=words):
        touch(way, bad)
    assert whole[:10].tolist() + whole[50:].tolist() == [*range(10), *range(50, 60)]


def test_stale_and_unset_pointers_are_caught(rig):
    touch, box, _ = rig
    touch(4, 0)
    assert touch(9, 0) == 7
    box.values = np.zeros(40)
    with pytest.raises(IndexError, match="before it was replaced"):
        touch(9, 0)
    with pytest.raises(IndexError, match="never set"):
        touch(10, 2)


def test_the_generated_rates_are_checked(monkeypatch):
    fill = Struct.fill

    def without_constants(struct, **values):
        fill(struct, **values | ({"constants": []} if "constants" in values else {}))

    monkeypatch.setattr(Struct, "fill", without_constants)
    setup = {"fields": {"u": {"rate": "-u"}}, "initial": {"u": 1}}  # its relaxation is the only constant
    with pytest.raises(IndexError, match=r"Generated code reads element 0 of \w+\.constants"):
        npz.run(npz.load(setup, {"time.end": 1}))
