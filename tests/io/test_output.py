import errno
import json
import os
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

from flatrec.curves.reading import read_curve, read_table
from flatrec.errors import FlatrecError, InputError
from flatrec.io.store.output import Output, write_atomically, write_ecsv, write_json
from flatrec.version import FORMAT_VERSION, __version__

STAMP = {"flatrec_version": __version__, "format_version": FORMAT_VERSION}


def contents(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_text() for path in folder.rglob("*")}


@pytest.fixture
def fill_disk(monkeypatch):
    def fsync(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    return lambda: monkeypatch.setattr(os, "fsync", fsync)


def test_a_failed_write_leaves_the_old_file(tmp_path, fill_disk):
    write_atomically(tmp_path / "a", "old")
    fill_disk()
    with pytest.raises(FlatrecError, match="No space left"):
        write_atomically(tmp_path / "a", b"new")
    assert contents(tmp_path) == {"a": "old"}


def test_files_have_the_usual_permissions(tmp_path):
    with Output(tmp_path, ["a"], overwrite=False) as staging:
        write_atomically(staging / "a", "")
    (tmp_path / "b").touch()
    assert (tmp_path / "a").stat().st_mode == (tmp_path / "b").stat().st_mode


def test_json_is_strict_and_stamped(tmp_path):
    values = {"a": np.array([[1.5, np.nan]]), "b": {"c": np.True_, 2: np.int8(3)}, "d": (Path("é"), np.inf)}
    write_json(tmp_path / "a.json", values)
    expected = {"a": [[1.5, None]], "b": {"c": True, "2": 3}, "d": ["é", None]}
    assert json.loads((tmp_path / "a.json").read_text("utf-8")) == STAMP | expected


def test_ecsv_reads_back_exactly_here_and_in_astropy(tmp_path):
    path, noise = tmp_path / "a.ecsv", np.array([1 / 3, 2e-300, 0.1])
    columns = {"L": np.arange(2, 5), "N0_te-ho02": noise, "empty bin": noise < 0.2, "error": noise * np.nan}
    meta = {"map": "ciel d'été\n1 2 3 4", "pixel": np.float32(1.5), "note": "L a b c"}
    write_ecsv(path, columns, meta=meta)
    ours, theirs = read_table(path), Table.read(path)
    for name, column in columns.items():
        np.testing.assert_array_equal(ours[name], column)
        np.testing.assert_array_equal(theirs[name], column)
    assert dict(theirs.meta) == STAMP | meta
    assert read_curve(f"{path}:N0_te-ho02")[1].tolist() == noise.tolist()


def test_results_appear_together_at_the_end(tmp_path):
    output = Output(tmp_path / "new" / "out", ["a"], overwrite=False)
    assert contents(tmp_path) == {}
    with output as staging:
        write_atomically(staging / "a", "1")
        write_atomically(staging / "plots" / "b", "2")
        assert not (output.folder / "a").exists()
    assert contents(output.folder) == {"a": "1", "plots": False, "plots/b": "2"}


def write_then(output, finish):
    with output as staging:
        write_atomically(staging / "a", "new")
        finish(staging)


@pytest.mark.parametrize(("error", "seen"), [(KeyboardInterrupt, KeyboardInterrupt), (OSError, FlatrecError)])
def test_a_failed_job_leaves_nothing(tmp_path, error, seen):
    def fail(_):
        raise error

    with pytest.raises(seen):
        write_then(Output(tmp_path / "new" / "out", ["a"], overwrite=False), fail)
    assert contents(tmp_path) == {}


def test_a_full_disk_names_the_result_and_keeps_the_old_one(tmp_path, fill_disk):
    (tmp_path / "a").write_text("old")
    fill_disk()
    with pytest.raises(FlatrecError, match=f"Cannot write {tmp_path / 'a'}: No space left"):
        write_then(Output(tmp_path, ["a"], overwrite=True), print)
    assert contents(tmp_path) == {"a": "old"}


def test_results_are_replaced_only_on_request(tmp_path):
    late = Output(tmp_path, ["a"], overwrite=False)
    (tmp_path / "a").write_text("old")
    with pytest.raises(InputError, match="--overwrite"):
        Output(tmp_path, ["a"], overwrite=False)
    with pytest.raises(InputError, match="--overwrite"):
        write_then(late, print)
    assert contents(tmp_path) == {"a": "old"}
    write_then(Output(tmp_path, ["a"], overwrite=True), print)
    assert contents(tmp_path) == {"a": "new"}


def test_an_input_is_never_replaced(tmp_path):
    (tmp_path / "a").write_text("input")
    (tmp_path / "link").symlink_to(tmp_path / "a")
    for source in (tmp_path / "a", tmp_path / "link", f"{tmp_path / 'a'}:3"):
        with pytest.raises(InputError, match="is an input"):
            Output(tmp_path, ["a"], overwrite=True, inputs=[tmp_path / "absent", source])
    with pytest.raises(InputError, match="is an input"):
        write_then(Output(tmp_path, [], overwrite=True, inputs=[tmp_path / "a"]), print)
    assert (tmp_path / "a").read_text() == "input"


def test_a_place_that_cannot_be_written_is_refused_at_once(tmp_path, monkeypatch):
    def denied(**_):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))

    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="is a file"):
        Output(tmp_path / "file" / "out", ["a"], overwrite=True)
    monkeypatch.setattr("tempfile.TemporaryFile", denied)
    with pytest.raises(InputError, match="Permission denied"):
        Output(tmp_path, ["a"], overwrite=True)
