"""The state of a `Sphere` in a folder: its arrays as .npy, to be memory-mapped, and the rest as JSON."""

import json
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import FlatrecError, InputError
from flatrec.io.frames import Frame
from flatrec.io.healpix import Healpix
from flatrec.io.images import Image, sphere_image
from flatrec.io.output import write_atomically
from flatrec.io.resampling import Band, Signal, column_of
from flatrec.io.sphere_files import Column, Found
from flatrec.version import __version__

_INDEX = "sphere.json"


def write_state(folder: Path, state: dict[str, Any]) -> None:
    """The index goes last, so that a folder that has one is complete."""
    signal = state["signal"]
    arrays = {"rings": signal.rings} | ({} if signal.missing is None else {"missing": signal.missing})
    index = state | {"version": __version__, "pixels": state["pixels"] and asdict(state["pixels"])}
    index["signal"] = [signal.mean, signal.system, asdict(signal.band), signal.missing is not None]
    for kind in "masks", "weights":
        index[kind] = [_described(image) for image in state[kind]]
        arrays |= {f"{kind}_{i}": column_of(image).values for i, image in enumerate(state[kind])}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _INDEX).unlink(missing_ok=True)
        for name, array in arrays.items():
            # Writing into the old file would change it under whoever has it mapped.
            (folder / f"{name}.npy").unlink(missing_ok=True)
            np.save(folder / f"{name}.npy", array)
    except OSError as error:
        raise FlatrecError(f"Cannot write {folder}: {error}. Check the space and the permissions there.") from error
    write_atomically(folder / _INDEX, json.dumps(index))


def read_state(folder: Path) -> dict[str, Any]:
    """What `write_state` was given."""
    try:
        state = json.loads((folder / _INDEX).read_text(encoding="utf-8"))
        if (version := state.pop("version")) != __version__:
            raise ValueError(f"flatrec {version} wrote it")
        mean, system, band, holes = state["signal"]
        missing = _mapped(folder / "missing.npy") if holes else None
        state["signal"] = Signal(_mapped(folder / "rings.npy"), mean, system, Band(**band), missing)
        for kind in "masks", "weights":
            state[kind] = tuple(_image(folder / f"{kind}_{i}.npy", *each) for i, each in enumerate(state[kind]))
        state["pixels"] = state["pixels"] and Healpix(**state["pixels"])
        state["frame"] = state["frame"] and Frame(*state["frame"])
        return state | {name: tuple(state[name]) for name in ("pixel_arcmin", "notes")}
    except (OSError, EOFError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder} holds no usable sphere ({error}). Open the maps and save it again.") from None


def _described(image: Image) -> list[Any]:
    column = column_of(image)
    return [image.source, image.label, dict(image.header), [column.lmax, column.nside, column.nested, column.system]]


def _image(path: Path, source: str, label: str, header: dict[str, Any], column: list[Any]) -> Image:
    # Alm are scaled in place by whoever loads them; maps are only looked up.
    load = partial(np.array, _mapped(path), copy=not column[1])
    return sphere_image(source, Found(label, header, Column(load, *column)))


def _mapped(path: Path) -> Array:
    return np.load(path, mmap_mode="r")
