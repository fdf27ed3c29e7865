"""Bandpasses in each form that they are given."""

import numpy as np
import pytest

from flatrec.errors import InputError
from flatrec.foregrounds.bandpass import Bandpass

GHZ = np.array([80.0, 90, 100, 110])
TRANSMISSION = np.array([0, 0.8, 0.4, 0])
STORED = "93.3 GHz, bandpass 9deed19e9488"


def written(folder, header, *columns):
    path = folder / "band.txt"
    np.savetxt(path, np.column_stack(columns), header=header)
    return path


@pytest.mark.parametrize("value", [93, 93.0, np.float32(93), "93", " 93 GHz", ([93], [0.5]), Bandpass.of(93)])
def test_a_single_frequency(value):
    assert repr(Bandpass.of(value)) == "93 GHz"


def test_a_pair_is_stored_by_its_shape():
    assert Bandpass.of((GHZ, TRANSMISSION)).centre == pytest.approx(280 / 3)
    assert repr(Bandpass.of((GHZ, TRANSMISSION))) == STORED
    assert repr(Bandpass.of([GHZ[::-1], 100 * TRANSMISSION[::-1]])) == STORED
    assert repr(Bandpass.of((GHZ, [0, 0.8, 0.4001, 0]))) != STORED


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("", (GHZ, TRANSMISSION)),
        ("freq[Hz] response", (GHZ * 1e9, TRANSMISSION)),
        ("nu_MHz T", (GHZ * 1e3, TRANSMISSION)),
        ("Frequency (THz), Transmission", (GHZ / 1e3, TRANSMISSION)),
        ("wavenumber[cm^-1] transmission uncertainty", (GHZ / 29.9792458, TRANSMISSION, 0.1 * TRANSMISSION)),
        ("transmission GHz", (TRANSMISSION, GHZ)),
        ("A title from a spreadsheet\t", (GHZ, TRANSMISSION)),
        (",GHz,transmission", (np.arange(4), GHZ, TRANSMISSION)),
        ("f 93GHz", (GHZ, TRANSMISSION)),
        ("A band, in steps of 10000 MHz", (GHZ, TRANSMISSION)),
    ],
)
def test_a_table_is_read_as_its_header_says(tmp_path, header, columns):
    assert repr(Bandpass.of(written(tmp_path, header, *columns))) == STORED


def test_one_of_several_columns_must_be_chosen(tmp_path):
    path = written(tmp_path, "GHz pa5 pa6", GHZ, TRANSMISSION[::-1], TRANSMISSION)
    assert repr(Bandpass.of(f"{path}:pa6")) == repr(Bandpass.of(f"{path}:3")) == STORED
    with pytest.raises(InputError, match="Say which is the transmission"):
        Bandpass.of(path)
    with pytest.raises(InputError, match="the frequency itself"):
        Bandpass.of(f"{path}:1")


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ("", (GHZ * 1e9, TRANSMISSION), "Give frequencies in GHz"),
        ("", (GHZ * 1e3, TRANSMISSION), "Give frequencies in GHz"),
        ("", (GHZ / 1e3, TRANSMISSION), "Give frequencies in GHz"),
        ("wavelength[um] T", (GHZ, TRANSMISSION), "against wavelength"),
        ("ell B", (GHZ, TRANSMISSION), "against l"),
        ("", (100 * TRANSMISSION, GHZ), "out of order"),
        ("", (GHZ, [-30, 0, -3, -30]), "not in dB"),
        ("", (GHZ, [0, np.nan, 1, 0]), "NaN"),
        ("", (GHZ,), "no column of transmission"),
    ],
)
def test_a_bad_table_is_refused_by_name(tmp_path, header, columns, message):
    with pytest.raises(InputError, match=rf"band\.txt.*{message}"):
        Bandpass.of(written(tmp_path, header, *columns))


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (93e9, "Give frequencies in GHz"),
        (0, "above 0"),
        ("nan", "NaN"),
        (True, "a number in GHz"),
        (None, "a number in GHz"),
        ([80, 110], "two lists"),
        ((GHZ, TRANSMISSION[1:]), "two lists"),
        (([90, 91, 200], [1, -0.05, -0.05]), "outweigh"),
    ],
)
def test_a_bad_value_is_refused(value, message):
    with pytest.raises(InputError, match=message):
        Bandpass.of(value)


def test_dark_tails_from_zero_to_the_infrared_change_nothing():
    wide = Bandpass.of(([0, *GHZ, 1e5], [0, *TRANSMISSION, 0]))
    assert wide.cmb_per_mjy_sr == pytest.approx(Bandpass.of((GHZ, TRANSMISSION)).cmb_per_mjy_sr, rel=1e-12)
