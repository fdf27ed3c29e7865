"""Catalogues as people type them and spreadsheets save them: with titles, any delimiter, and perhaps no header."""

import csv
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from flatrec.errors import InputError
from flatrec.io.catalogues.columns import OPTION, Named, names_positions
from flatrec.io.catalogues.table import CatalogueTable, TableColumn

_DELIMITERS = ";|,\t "
_COMMENT = re.compile(r'\s*"?[#%!]')
_MOST_TITLE_LINES = 2000
_UNIT_CELL = r"(?i)[\[(]?(deg(rees?)?|rad(ians?)?|hours?|arcmin|arcsec|\"?[hd]+:?m+:?s+\"?)[\])]?"


class _Line(NamedTuple):
    number: int
    text: str


class _Header(NamedTuple):
    """`body` is the place of the first line below it."""

    names: list[str]
    delimiter: str
    body: int
    text: str


def plain_table(text: str, source: str, named: Named) -> CatalogueTable:
    """The cells as text. With no header, a table has just RA and Dec, unless its columns are `named` by number."""
    # Word processors leave invisible joiners, and their own minus signs.
    text = re.sub("[\u200b\u2060]", "", re.sub("[\u2212\u2013]", "-", unicodedata.normalize("NFKC", text)))
    lines = [_Line(number, line) for number, line in enumerate(text.split("\n"), 1) if re.search(r"[^\W_]", line)]
    if any(len(line.text) >= csv.field_size_limit() for line in lines):
        raise InputError(f"{source} has a line far too long for a catalogue. Give one object a line.")
    header = _header(lines, named)
    if header is None:
        return _table_without_header([line for line in lines if not _COMMENT.match(line.text)], source, named)
    # Files that were joined repeat their header.
    body = [line for line in lines[header.body :] if not _COMMENT.match(line.text) and line.text != header.text]
    delimiter = header.delimiter
    if body and delimiter not in body[0].text:
        delimiter = " "  # a header such as "# RA, Dec" above columns that are parted by spaces
    return _table(header.names, body, delimiter, source)


def _header(lines: list[_Line], named: Named) -> _Header | None:
    """The last line to name the positions before the first row."""
    found = None
    for place, line in enumerate(lines[:_MOST_TITLE_LINES]):
        text = re.sub(r"^\s*[#%!]+ *(columns?\s*[:=])?", "", line.text)
        for delimiter in _DELIMITERS:
            if delimiter in text and names_positions(names := _cells(text, delimiter), named):
                found = _Header(names, delimiter, place + 1, line.text)
                break
        if found and text == line.text:
            break
    return found


def _table_without_header(body: list[_Line], source: str, named: Named) -> CatalogueTable:
    if not body:
        raise InputError(f"{source} holds no catalogue. It should be a table with the columns RA and Dec.")
    delimiter = _delimiter(body[0].text.strip())
    first = _row(body[0], delimiter)
    longitude = named.get("ra") or named.get("glon")
    if longitude is None:
        if len(first) < 2 or any(first[2:]) or not re.search(r"\d", first[0]):
            raise InputError(
                f"{source} has no header that names RA and Dec. Add a first line such as `name RA Dec`, or say "
                f"which columns they are, by name or by number, as in {OPTION} ra=2,dec=3."
            )
        return _table(["RA", "Dec"], body, delimiter, source)
    if not any(re.fullmatch(r"[-+.]*\d[\d\s.,:hdmseE°'\"+-]*", cell) for cell in first):
        # A header after all, though it lacks the names that were looked for.
        return _table(first, body[1:], delimiter, source)
    return _table([str(number + 1) for number in range(len(first))], body, delimiter, source)


def _delimiter(row: str) -> str:
    for delimiter in ";|\t":
        if delimiter in row:
            return delimiter
    # Where spaces part the cells, a comma is a decimal one.
    parted_by_spaces = re.search(r"[^,\s]\s+[^,\s]", row) and not re.search(r"\.\d*,|,\s", row)
    return "," if "," in row and not parted_by_spaces else " "


def _table(names: list[str], body: list[_Line], delimiter: str, source: str) -> CatalogueTable:
    rows = [_row(line, delimiter) for line in body]
    units = [""] * len(names)
    if rows and len(rows[0]) == len(names) and sum(bool(re.fullmatch(_UNIT_CELL, cell)) for cell in rows[0]) >= 2:
        units = [cell.strip("[]()") for cell in rows.pop(0)]
        body = body[1:]
    for line, cells in zip(body, rows, strict=True):
        # Between spaces, a cell too few would shift the others into the wrong columns.
        if (delimiter == " " and len(cells) < len(names)) or any(cells[len(names) :]):
            raise InputError(
                f"Line {line.number} of {source} has {len(cells)} cells under {len(names)} names. "
                "Fill in the row, and put quotes around any cell that holds a space or the delimiter."
            )
    columns = [
        TableColumn(name, np.array([cells[i] if i < len(cells) else "" for cells in rows], str), unit)
        for i, (name, unit) in enumerate(zip(names, units, strict=True))
    ]
    return CatalogueTable(source, columns, [line.number for line in body])


def _row(line: _Line, delimiter: str) -> list[str]:
    """Its cells, less any comment. #N/A is a spreadsheet's empty cell, and a # within quotes is part of a name."""
    text = line.text
    for mark in re.finditer(r"\s#(?!N/A)", text):
        if text.count('"', 0, mark.start()) % 2 == 0:
            return _cells(text[: mark.start()], delimiter)
    return _cells(text, delimiter)


def _cells(text: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # A unit in brackets stays with the name before it.
        cells = re.findall(r'"[^"]*"|[\[(]\S*|\S+(?:\s+(?:\[[^\]]*\]|\([^)]*\)))?', text)
        return [cell.strip('"') for cell in cells]
    return [cell.strip() for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=delimiter != "\t"))]
