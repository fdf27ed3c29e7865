"""The formats in which catalogues are published, each told by its content and read by astropy."""

import io
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from astropy.io import ascii, fits, votable
from astropy.table import Table

from flatrec.errors import InputError
from flatrec.io.catalogues.columns import Named, has_positions
from flatrec.io.catalogues.table import CatalogueTable
from flatrec.io.catalogues.text import plain_table
from flatrec.io.sky_frames import frame_name
from flatrec.io.tables.ecsv import astropy_reading, is_ecsv, parse_ecsv
from flatrec.io.text import GZIP_MAGIC, PathLike, read_bytes, read_text

_BYTE_BY_BYTE = r"(?im)^Byte-by-byte Description of file:(.*)$"
# Lines of keywords, then names between bars, and then rows with no bar at their start, which Markdown's have.
_IPAC = re.compile(r"(?:\\.*\n|[ \t]*\n)*(?:\|.*\|[ \t]*\n){1,4}(?:[ \t]*\n)*[ \t]*[^|\s]")
_VIZIER_RULE = re.compile(r"-+(?P<mark>[\t;|])-+(?:(?P=mark)-+)* *")
# Whole numbers are read as floats, which keep the sign of a declination of -00.
_FLOAT_OR_TEXT = {"*": [ascii.convert_numpy(float), ascii.convert_numpy(str)]}


def read_table(path: PathLike, named: Named) -> CatalogueTable:
    """The file's first table that has positions, or else the first of all."""
    source = str(path)
    if _is_fits(path):
        with astropy_reading(source, "FITS"), fits.open(path, memmap=False) as hdus:
            return _first_with_positions(_fits_tables(hdus, source), source, named)
    text = read_text(path)
    if is_ecsv(text):
        table = parse_ecsv(text, source)
        return CatalogueTable.of(table, source, _header_frame(table.meta))
    if text.lstrip().startswith("<") and "<VOTABLE" in text:
        with astropy_reading(source, "VOTable"):
            return _first_with_positions(_votables(text, source), source, named)
    if _IPAC.match(text):
        return _ipac_table(text, source)
    if re.search(_BYTE_BY_BYTE, text):
        return _cds_table(text, source)
    if readme := _readme_of(Path(path)):
        return _cds_table(text, source, readme)
    if tables := list(_vizier_tables(text, source)):
        return _first_with_positions(tables, source, named)
    return plain_table(text, source, named)


def _first_with_positions(tables: Iterable[CatalogueTable], source: str, named: Named) -> CatalogueTable:
    first = None
    for table in tables:
        if has_positions(table, named):
            return table
        first = first or table
    if first is None:
        raise InputError(f"{source} holds no table. A catalogue is a table with the columns RA and Dec.")
    return first


def _header_frame(header: Mapping[str, Any]) -> str | None:
    cards = {str(key).upper(): value for key, value in header.items()}
    system = str(cards.get("RADESYS") or cards.get("RADECSYS") or "")
    if not system and "EQUINOX" not in cards:
        return None
    return frame_name("RA", "" if system.upper() == "J2000" else system, cards.get("EQUINOX"))


def _is_fits(path: PathLike) -> bool:
    start = read_bytes(path, 4096)
    if start.startswith(GZIP_MAGIC):
        try:
            start = zlib.decompressobj(wbits=31).decompress(start, 16)
        except zlib.error:
            return False
    return start.startswith(b"SIMPLE  =")


def _fits_tables(hdus: fits.HDUList, source: str) -> Iterator[CatalogueTable]:
    for hdu in hdus:
        if isinstance(hdu, fits.BinTableHDU | fits.TableHDU) and hdu.columns:
            table = Table.read(hdu, unit_parse_strict="silent")
            for number, name in enumerate(hdu.columns.names, 1):
                # VizieR says here what equinox a position has.
                if name in table.colnames and not table[name].info.description:
                    table[name].info.description = hdu.header.comments[f"TTYPE{number}"]
            yield CatalogueTable.of(table, source, _header_frame(hdu.header) or _header_frame(hdus[0].header))


def _votables(text: str, source: str) -> Iterator[CatalogueTable]:
    if re.search(r"<[\w:]*STREAM\b[^>]*\bhref", text):
        raise InputError(f"{source} only links to its rows, and flatrec fetches nothing. Save it with its rows inside.")
    # The text is decoded already, whatever encoding its first line declares.
    content = re.sub(r"^\s*<\?xml[^>]*\?>", "", text).strip()
    document = votable.parse(io.BytesIO(f'<?xml version="1.0" encoding="utf-8"?>{content}'.encode()), verify="ignore")
    frames = {
        each.ID: frame_name("RA", each.system.removeprefix("eq_"), each.equinox)
        for each in document.iter_coosys()
        if each.system in ("ICRS", "eq_FK4", "eq_FK5", "FK4", "FK5")
    }
    for element in document.iter_tables():
        table = CatalogueTable.of(element.to_table(use_names_over_ids=True), source)
        columns = [
            replace(column, frame=frames.get(field.ref))
            for column, field in zip(table.columns, element.fields, strict=True)
        ]
        yield replace(table, columns=columns)


def _ipac_table(text: str, source: str) -> CatalogueTable:
    with astropy_reading(source, "IPAC"):
        # By default a character below a bar is dropped, and that could be a minus sign.
        table = ascii.read(text.split("\n"), format="ipac", guess=False, definition="right")
    keywords = {name: each["value"] for name, each in table.meta.get("keywords", {}).items()}
    return CatalogueTable.of(table, source, _header_frame(keywords))


def _readme_of(path: Path) -> Path | None:
    """CDS's ReadMe, if there is one beside this file that describes it."""
    readme = path.with_name("ReadMe")
    if not readme.is_file():
        return None
    patterns = re.split(r"[,\s]+", " ".join(re.findall(_BYTE_BY_BYTE, read_text(readme))))
    return readme if any(fnmatchcase(path.name.removesuffix(".gz"), each) for each in patterns) else None


def _cds_table(text: str, source: str, readme: Path | None = None) -> CatalogueTable:
    """A journal's machine-readable table, which holds its description; or one of CDS's, with its ReadMe."""
    if Path(source).name == "ReadMe":
        raise InputError(f"{source} only describes a catalogue. Name the file of rows that lies beside it.")
    with astropy_reading(source, "CDS"):
        reader = ascii.Cds(readme=None if readme is None else str(readme))
        reader.data.table_name = Path(source).name.removesuffix(".gz")
        lines = [line for line in text.split("\n") if line.strip()]
        return CatalogueTable.of(reader.read(lines), source)


def _vizier_tables(text: str, source: str) -> Iterator[CatalogueTable]:
    """Each has a line of names, one of units and one of dashes. Its rows end at a comment."""
    lines = text.split("\n")
    descriptions = dict(re.findall(r"(?m)^#Column\t(\S+)\t[^\t]*\t([^\t\n]*)", text))
    for at, line in enumerate(lines[2:], 2):
        rule = _VIZIER_RULE.fullmatch(line)
        if rule is None:
            continue
        mark, names, units = rule["mark"], lines[at - 2], lines[at - 1]
        if names.startswith("#") or not names.count(mark) == units.count(mark) == line.count(mark):
            continue
        end = next((i for i in range(at, len(lines)) if re.match("#(RESOURCE|Table|INFO|END)", lines[i])), len(lines))
        numbers = [i + 1 for i in range(at + 1, end) if lines[i].strip(f"{mark} ") and not lines[i].startswith("#")]
        rows = [lines[number - 1] for number in numbers]
        with astropy_reading(source, "VizieR"):
            # This reader alone keeps an empty first or last cell.
            reader = ascii.Tab()
            reader.header.splitter.delimiter = reader.data.splitter.delimiter = mark
            reader.data.fill_values = [("", "0")]
            reader.outputter.converters = _FLOAT_OR_TEXT
            stored = reader.read([names, *rows])
        table = CatalogueTable.of(stored, source)
        columns = [
            replace(column, name=column.name.strip(), unit=unit, description=descriptions.get(column.name.strip(), ""))
            for column, unit in zip(table.columns, units.split(mark), strict=True)
        ]
        yield CatalogueTable(source, columns, numbers)
