"""Comparing a file with the release's. It may have gained columns and keys, but must have lost none."""

import json

import numpy as np
from astropy.io import fits
from astropy.table import Table

# Each bounds the largest difference over the largest value of a map, column or list. The release repeats itself to
# the bit, so they come from how far its own results move when it is disturbed.
# Double precision: changing the last digits of the noise and beam moves N0 by 4e-12.
EXACT = 1e-8
# Simulations are lensed, and N1 is summed, in single precision: a pixel changed by 1e-7 moves summaries by 3e-6.
SINGLE = 1e-4
# Cut-sky solves stop at an error of 1e-3: going on to 1e-4 moves maps by 4e-4, and an amplitude by 1.2e-3.
SOLVED = 5e-3

_MAY_CHANGE = {"settings", "flatrec_version", "format_version", "test", "unit"}
_WCS = [f"{key}{axis}" for key in ("CTYPE", "CRVAL", "CRPIX", "CDELT") for axis in (1, 2)]


def _name_of(item, number):
    """A summary's checks may change their order. The items of other lists go by their places."""
    return f"{item['estimator']} {item['quantity']}" if "quantity" in item else str(number)


def leaves(value, label=""):
    """The arrays and single values in nested dictionaries, by their paths."""
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = {_name_of(item, number): item for number, item in enumerate(value)}
    if not isinstance(value, dict):
        return {label: np.asarray(value)}
    inner = (leaves(item, f"{label}/{key}".lstrip("/")) for key, item in value.items() if key not in _MAY_CHANGE)
    return {path: leaf for found in inner for path, leaf in found.items()}


def contents(path):
    if path.suffix == ".json":
        return leaves(json.loads(path.read_text(encoding="utf-8")))
    if path.suffix == ".ecsv":
        table = Table.read(path)
        columns = {name: np.asarray(table[name]) for name in table.colnames}
        # The covariance and the windows are one matrix each.
        if bins := [columns.pop(name) for name in table.colnames if name.startswith("bin_")]:
            columns["bins"] = np.array(bins)
        return leaves(columns | dict(table.meta))
    data, header = fits.getdata(path, header=True)
    if data.dtype.names:  # a HEALPix table
        columns = {name: np.ravel(data[name]) for name in data.dtype.names}
        return leaves(columns | {key: header[key] for key in ("NSIDE", "ORDERING", "COORDSYS")})
    planes = {f"plane {number}": plane for number, plane in enumerate(data.reshape(-1, *data.shape[-2:]))}
    keys = {key: header[key] for key in ("BUNIT", "POLCCONV", "PERIODIC", *_WCS) if key in header}
    return leaves(planes | keys | {"dimensions": data.ndim})


def difference(label, new, old):
    """Infinite if they differ in shape, in where they are finite, or in anything but numbers."""
    if new.shape != old.shape:
        return np.inf
    if old.dtype.kind != "f":
        return 0.0 if np.array_equal(new, old) else np.inf
    finite = np.isfinite(old)
    if not np.array_equal(new[~finite], old[~finite], equal_nan=True) or not np.isfinite(new[finite]).all():
        return np.inf
    new, old = new[finite], old[finite]
    scale = abs(old).max(initial=label == "amplitude")  # an amplitude is in units of 1, though noise may make it 0
    if label.startswith(("N0_", "N1_")) or label == "signal":
        # These fall by ten decades, so each value is held to the largest from there on.
        scale = np.maximum.accumulate(abs(old)[::-1])[::-1] if label.startswith("N1_") else abs(old)
    return (abs(new - old) / np.maximum(scale, 1e-300)).max(initial=0)


def assert_agree(new, old, tolerance, *, unpinned=()):
    """For two results of `leaves` or `contents`. Those in `unpinned` need only be there."""
    assert not old.keys() - new.keys(), f"Lost: {sorted(old.keys() - new.keys())}"
    found = {label: difference(label, new[label], old[label]) for label in old if label not in unpinned}
    limits = {label: max(tolerance, SINGLE * label.startswith(("N1_", "signal_to_noise"))) for label in found}
    assert not (beyond := {label: size for label, size in found.items() if not size <= limits[label]}), beyond


def assert_same_file(new, old, tolerance, *, unpinned=()):
    try:
        assert_agree(contents(new), contents(old), tolerance, unpinned=unpinned)
    except AssertionError as error:
        raise AssertionError(f"{old.name} is not the release's to {tolerance:g}. {error}") from None
