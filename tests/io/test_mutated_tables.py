"""A damaged table or TOML file gives the right values or an InputError, and never another exception."""

import gzip
import io
import re
import tomllib
from contextlib import suppress

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

import flatrec as fr
from flatrec.curves.reading import read_beam, read_foreground, read_noise, read_profile, read_table, read_transfer
from flatrec.curves.spectra import read_spectra
from flatrec.errors import InputError
from flatrec.io.toml import read_toml

pytestmark = pytest.mark.filterwarnings("ignore::flatrec.errors.FlatrecWarning")

L = np.arange(0, 3001.0, 250)
COLUMNS = {"ell": L, "beam": np.exp(-((L / 4000) ** 2)), "err": 0.01 + 0 * L, "auto": 1e-5 + 0 * L, "cross": L / 1e12}
TEXT = "# ell beam err auto[uK^2] cross\n" + "".join(
    " ".join(f"{value:.6e}" for value in row) + "\n" for row in zip(*COLUMNS.values(), strict=True)
)
TOML = '# An experiment\nnoise_t = 8.5\nbeam = "beam.txt"\nbins = [40, 200]\nperiodic = true\n'
PIECES = [*"0159.,;|\"'#%\t \n\r-+eD[]():=µ²\x00", "nan", "inf", "e300", "e-320", "l_min", "mK^2", "TT", "EE", ""]
EDITS = st.lists(
    st.tuples(
        st.integers(0, 9999),
        st.sampled_from([0, 1, 1, 2, 13, 10**6]),
        st.sampled_from(PIECES).map(str.encode) | st.binary(min_size=1, max_size=1),
    ),
    min_size=1,
    max_size=3,
)


def mutated(content, edits):
    """With bytes inserted, replaced or cut out, at places given in ten-thousandths of its length."""
    for place, length, new in edits:
        at = place * len(content) // 10000
        content = content[:at] + new + content[at + length :]
    return content


def packed(kind):
    buffer = io.BytesIO()
    if kind == "npz":
        np.savez(buffer, **COLUMNS)
    elif kind == "npy":
        np.save(buffer, np.column_stack(list(COLUMNS.values())))
    elif kind == "fits":
        Table(COLUMNS).write(buffer, format="fits")
    else:
        return gzip.compress(TEXT.encode(), mtime=0) if kind == "gzip" else TEXT.encode(kind)
    return buffer.getvalue()


FILES = {kind: packed(kind) for kind in ("utf-8", "utf-16", "gzip", "npz", "npy", "fits")}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("mutated") / "file"


@pytest.mark.parametrize("kind", FILES)
@given(edits=EDITS)
def test_every_reader_of_curves(path, kind, edits):
    path.write_bytes(mutated(FILES[kind], edits))
    for reader, end in [
        (read_noise, ":auto"),
        (read_foreground, ""),
        (read_beam, ":beam"),
        (read_transfer, ""),
        (read_profile, ""),
    ]:
        with suppress(InputError):
            l, values = reader(f"{path}{end}")
            assert (np.diff(l) > 0).all()
            assert np.isfinite(values).all()
            if reader is read_beam and kind in ("gzip", "npz"):  # These have checksums.
                np.testing.assert_allclose([l, values], [L, COLUMNS["beam"]], rtol=1e-6)
    with suppress(InputError):
        assert len(fr.Tracers.read(path)) == 1


@given(EDITS)
def test_rows_that_were_not_touched_keep_their_values(path, edits):
    content = mutated(TEXT.encode(), edits)
    path.write_bytes(content)
    with suppress(InputError):
        rows = read_table(path).values.tolist()
        whole = [line for line in content.split(b"\n") if line in TEXT.encode().splitlines()[1:]]
        expected = [[float(cell) for cell in line.split()] for line in whole]
        assert [row for row in rows if row in expected][: len(expected)] == expected


@given(EDITS, st.booleans())
def test_spectra(path, spectra, edits, in_header):
    l = np.arange(2, 1200.0, 18)
    cmb = spectra.unlensed.table[:, l.astype(int)] * l * (l + 1) / (2 * np.pi)
    header, rows = b"# D_l in muK^2\n# L TT EE BB TE PP\n", io.BytesIO()
    np.savetxt(rows, np.column_stack([l, *cmb, spectra.phi(l) * l**4 / (2 * np.pi)]), fmt="%.5e")
    body = rows.getvalue()
    path.write_bytes(mutated(header, edits) + body if in_header else header + mutated(body, edits))
    with suppress(InputError):
        tables = read_spectra(path)
        assert np.isfinite(tables.unlensed).all()
        assert np.isfinite(tables.phi).all()
        if in_header:
            np.testing.assert_allclose(tables.unlensed[:, 200], spectra.unlensed.table[:, 200], rtol=1e-5)


@given(EDITS)
def test_toml(path, edits):
    content, original = mutated(TOML.encode(), edits), tomllib.loads(TOML)
    path.write_bytes(content)
    with suppress(InputError):
        settings = read_toml(path, original)
        assert settings.keys() <= original.keys()
        for line in set(content.split(b"\n")) & set(TOML.encode().splitlines()[1:]):
            key = re.match(r"\w+", line.decode())[0]
            assert settings[key] == original[key]
