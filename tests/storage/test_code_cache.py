"""Whatever happens to the cache of machine code, the answer is to compile again."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
from numba.core.codegen import JITCPUCodegen

from spatialnpz._solver.runtime import cache, generated, jit


def thrice(a: int, b: int) -> int:
    return 3 * a + b


def four_times(a: int, b: int) -> int:
    return 4 * a + b


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path / "cache")
    return tmp_path / "cache"


def came_from_cache(factor=3):
    with (
        mock.patch.object(jit, "linked", jit.linked.__wrapped__),
        mock.patch.object(jit, "link", wraps=jit.link) as link,
    ):
        entry = jit.entry_point({3: thrice, 4: four_times}[factor])
    assert entry(2, 1) == 2 * factor + 1
    return not link.called


@pytest.mark.parametrize(
    "damage",
    [lambda code: b"", lambda code: code[:-100], lambda code: code[:100] + bytes(300) + code[400:]],
    ids=["empty", "truncated", "holed"],
)
def test_a_damaged_file_is_compiled_again_and_mended(folder, damage):
    assert not came_from_cache()
    assert len(os.listdir(folder)) == 1
    for file in folder.iterdir():
        file.write_bytes(damage(file.read_bytes()))
    assert [came_from_cache(), came_from_cache()] == [False, True]


def test_the_folder_may_go_while_the_process_lives(folder):
    came_from_cache()
    shutil.rmtree(folder)
    assert [came_from_cache(4), came_from_cache(4)] == [False, True]
    shutil.rmtree(folder)
    folder.write_text("not a folder")
    assert [came_from_cache(4), came_from_cache(4)] == [False, False]


def test_a_full_disk_leaves_nothing(folder, monkeypatch):
    def half(path, data):
        with path.open("wb") as file:
            file.write(data[: len(data) // 2])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", half)
    assert not came_from_cache()
    assert not os.listdir(folder)


def test_unlike_processors_share_a_folder_but_no_file(folder, monkeypatch):
    came_from_cache()
    ours = {file: file.read_bytes() for file in folder.iterdir()}
    with monkeypatch.context() as patch:
        patch.setattr(JITCPUCodegen, "magic_tuple", lambda self: ("x86_64", "another", "-avx2"))
        assert [came_from_cache(), came_from_cache()] == [False, True]
    assert len(os.listdir(folder)) == 2 and all(file.read_bytes() == code for file, code in ours.items())


@pytest.mark.parametrize("load", [mock.Mock(side_effect=AttributeError("_ee")), mock.Mock(return_value=0)])
def test_code_that_numba_cannot_load_is_compiled_again(folder, monkeypatch, load):
    came_from_cache()
    monkeypatch.setattr(jit, "load", load)
    assert not came_from_cache() and load.called


def test_only_our_own_files_are_removed_and_only_when_long_unused(folder):
    root = folder.parent
    names = [
        "0123456789abcdef/old.code",
        "fedcba9876543210/used.code",
        "fedcba9876543210/a.txt",
        "mine/a.code",
    ]
    for name in names:
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).touch()
        if "used" not in name:
            os.utime(root / name, (0, 0))
    came_from_cache()
    assert [(root / name).exists() for name in names] == [False, True, True, True]
    assert not (root / "0123456789abcdef").exists()


def test_reading_a_file_counts_as_using_it(folder):
    came_from_cache()
    [file] = folder.iterdir()
    os.utime(file, (0, 0))
    assert came_from_cache() and file.stat().st_mtime > 1e9


def test_an_edit_to_the_solver_keeps_the_code_of_models(folder, monkeypatch):
    def compile_both():
        generated.formulas_function.__wrapped__(((("time",), ("output", 0, 0)),), 0, True)
        came_from_cache()
        return sorted(name.partition("_")[0] for name in os.listdir(folder))

    assert compile_both() == ["formulas", "thrice"]
    monkeypatch.setattr(jit, "source_hash", lambda part: "edited")
    assert compile_both() == ["formulas", "thrice", "thrice"]


@pytest.mark.parametrize(
    "setting", [{"SPATIALNPZ_CHECK_BOUNDS": str(int(not cache.CHECKED))}, {"NUMBA_OPT": "1"}]
)
def test_other_settings_have_a_folder_of_their_own(tmp_path, setting):
    script = "from spatialnpz._solver.runtime.cache import cache_folder; print(cache_folder())"
    other = {"SPATIALNPZ_CACHE": str(tmp_path), **setting}
    said = subprocess.check_output([sys.executable, "-c", script], env=os.environ | other, text=True)
    assert Path(said.strip()).parent == tmp_path and Path(said.strip()).name != cache.cache_folder().name
