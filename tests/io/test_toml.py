import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from flatrec.errors import InputError
from flatrec.io.toml import read_toml

KNOWN = ("noise_t", "beam", "periodic")
TEXT = 'noise_t = 8.5\nbeam = "Béam-1d0.txt"\nperiodic = true\n'


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.replace(" ", "\u00a0").encode(),
        TEXT.replace("\n", "\r\n\r\n").encode("utf-16"),
        TEXT.replace("noise_t", "Noise-T").replace("true", "True").encode(),
        TEXT.replace("8.5", "0.85D+01  # Fortran").encode(),
        "# µK\n".encode("cp1252") + TEXT.encode(),
    ],
)
def test_the_same_settings_however_they_were_saved(tmp_path, content):
    (tmp_path / "a.toml").write_bytes(content)
    assert read_toml(tmp_path / "a.toml", KNOWN) == {"noise_t": 8.5, "beam": "Béam-1d0.txt", "periodic": True}


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (b"nosie_t = 1", "Did you mean 'noise_t'.*beam, periodic"),
        (b"noise_t = 1\nNOISE-T = 2", "twice"),
        (b"[experiment]\nbeam = 1", "section"),
        (b"beam = 1\nnoise_t = deep", "not valid TOML.*line 2"),
        (TEXT.encode("cp1252"), "not UTF-8"),
    ],
)
def test_refusals_name_the_cause(tmp_path, content, reason):
    (tmp_path / "a.toml").write_bytes(content)
    with pytest.raises(InputError, match=reason):
        read_toml(tmp_path / "a.toml", KNOWN)


PIECES = st.sampled_from([*"=[]{}\"'.,#\n 1-\\", "beam", "Beam = ", "1d5", "TRUE", "1979-13-27", "\\ud800"])


@given(st.one_of(st.binary(), st.lists(PIECES).map(lambda pieces: "".join(pieces).encode())))
def test_any_file_is_read_or_refused(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any.toml"
    path.write_bytes(content)
    try:
        settings = read_toml(path, KNOWN)
    except InputError:
        return
    assert set(settings) <= set(KNOWN)


def test_the_commands_help_does_not_import_astropy():
    code = "import sys, flatrec.io.toml, flatrec.cli.main; sys.exit('astropy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
