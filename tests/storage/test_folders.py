"""Whenever its writer dies, a folder holds the earlier files or the new ones, and no mixture."""

import itertools
import os
import pickle
from pathlib import Path

import pytest

from pymc_hsmm.storage.folders import current, lock_of, new_folder

NAMES = ["a", "marker", "z"]


def write(target, text):
    with new_folder(target, True, "marker", ["derived"]) as scratch:
        for name in NAMES:
            (scratch / name).write_text(text)


def die_at_rename(fatal):
    def rename(path, target):
        if next(calls) == fatal:
            os._exit(9)
        os.replace(path, target)

    calls = itertools.count()
    Path.rename = Path.replace = rename


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_death_at_any_rename_leaves_one_whole_version(tmp_path):
    versions = []
    for fatal in itertools.count():
        write(target := tmp_path / str(fatal), "old")
        for name in ("derived", "mine"):
            (target / name).write_text("old")
        if (child := os.fork()) == 0:
            die_at_rename(fatal)
            write(target, "new")
            os._exit(0)
        survived = os.waitpid(child, 0)[1] == 0
        [version] = {current(target, name).read_text() for name in NAMES}
        assert version == "old" or not (target / "derived").exists()
        versions.append(version)
        write(target, "next")
        assert {(target / name).read_text() for name in NAMES} == {"next"}
        assert (target / "mine").read_text() == "old"
        if survived:
            break
    assert versions == ["old", "new", "new", "new", "new"]


def test_the_folder_itself_is_never_replaced_so_it_may_be_a_mount_point(tmp_path, monkeypatch):
    (tmp_path / "lost+found").mkdir()
    monkeypatch.chdir(tmp_path)
    before = tmp_path.stat().st_ino
    write(Path(), "new")
    assert tmp_path.stat().st_ino == before
    assert sorted(os.listdir()) == ["a", "lost+found", "marker", "z"]


def test_a_failed_write_leaves_nothing(tmp_path):
    with pytest.raises(OSError), new_folder(tmp_path / "a" / "b", False, "marker") as scratch:
        (scratch / "marker").write_text("half")
        raise OSError
    assert os.listdir(tmp_path) == []


def test_a_folder_in_use_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("pymc_hsmm.storage.folders._LOCK_PATIENCE", 0)
    held = lock_of(tmp_path)
    with pytest.raises(ValueError, match="in use"):
        lock_of(tmp_path)
    held.release()


def test_the_link_in_a_fit_that_was_pickled_before_its_module_moved_still_opens():
    link = pickle.loads(b"cpymc_hsmm.analysis.link\nLink\n(I7\ntR(dVsnapshot\nVmodel\nsb.")
    assert link == 7
