"""An experiment written out: a TOML file, and beside it the tables that it names."""

import io
import json
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from flatrec.instrument.experiment import Experiment
from flatrec.instrument.plane import Plane
from flatrec.io.store.output import write_atomically, write_ecsv
from flatrec.options import kinds
from flatrec.sky.curve import Curve
from flatrec.version import FORMAT_VERSION

Writers = dict[str, Callable[[Path], None]]

_COLUMNS = {kinds.NOISE: "N_l", kinds.BEAM: "B_l", kinds.TRANSFER: "transfer", kinds.SPECTRUM: "C_l"}


def experiment_files(experiment: Experiment, name: str) -> Writers:
    """By its name, what writes each file. `Experiment.read` gives the experiment back from the one of this `name`."""
    keys, tables = experiment_keys(experiment)
    return {name: partial(write_atomically, content=toml_text(keys)), **tables}


def experiment_keys(experiment: Experiment, prefix: str = "") -> tuple[dict[str, object], Writers]:
    """Those that are not at their defaults, and the tables that they name, whose files begin with the `prefix`."""
    declared = experiment.declared()
    return key_files(
        {key: value for key, value in experiment.settings.items() if value != declared[key].default}, prefix
    )


def key_files(settings: Mapping[str, object], prefix: str) -> tuple[dict[str, object], Writers]:
    """Keys with the name of a file in place of each of an experiment's tables, and what writes those."""
    keys, tables = dict[str, object](), Writers()
    for key, value in settings.items():
        if isinstance(value, Curve | Plane):
            written = table_file(prefix + key, value, _COLUMNS[Experiment.declared()[key].kind])
            (keys[key],) = written
            tables |= written
        else:
            keys[key] = value
    return keys, tables


def table_file(stem: str, table: Curve | Plane, column: str) -> Writers:
    if isinstance(table, Plane):
        return {f"{stem}.npz": partial(_write_plane, table)}
    l = np.arange(table.lmin, table.lmax + 1)
    return {f"{stem}.ecsv": partial(write_ecsv, columns={"l": l, column: table.table[l]}, meta={})}


def table_names(*stems: str) -> list[str]:
    """Those that the tables of these options can have."""
    return [f"{stem}.{ending}" for stem in stems for ending in ("ecsv", "npz")]


def toml_text(keys: Mapping[str, object], tables: Mapping[str, Mapping[str, object]] | None = None) -> str:
    """JSON spells numbers, truth, text and their lists as TOML does."""
    lines = [f"# flatrec format {FORMAT_VERSION}"]
    for heading, table in (None, keys), *(tables or {}).items():
        lines += [] if heading is None else ["", f"[{heading}]"]
        lines += [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in table.items()]
    return "\n".join(lines) + "\n"


def _write_plane(table: Plane, path: Path) -> None:
    buffer = io.BytesIO()
    np.savez(
        buffer,
        lx=table.lx,
        ly=table.ly,
        format_version=FORMAT_VERSION,
        allow_pickle=False,
        **{table.NAMES[0]: table.values},
    )
    write_atomically(path, buffer.getvalue())
