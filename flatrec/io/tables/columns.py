"""Text to columns of numbers, with the names that the header gives them."""

import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError, unknown
from flatrec.io.tables.ecsv import is_ecsv, parse_ecsv
from flatrec.limits import MOST_TABLE_COLUMNS, MOST_TABLE_ROWS
from flatrec.version import FORMAT_VERSION

MULTIPOLE_NAMES = ("l", "ell", "ells", "ls", "el", "multipole", "multipoles")
_BINNED = r"(?:l|ell|bin)[ _-]?(?:{0})|(?:{0})[ _-](?:l|ell)"
BIN_CENTRE = _BINNED.format("eff|effective|cent(?:er|re)?s?|cen|mid|mean|avg?") + "|(?:l|ell)_?(?:b|c|bins?)"
BIN_START = _BINNED.format("min|lo|low|lower|left|start")
BIN_END = _BINNED.format("max|hi|high|upper|right|end")
RADIUS_NAME = r"(r|radius|theta|θ|angle|deg|degrees?|arcmin|arcsec)($|[^a-z])"

# A spreadsheet's error code is a faulty cell, not the start of a comment.
_COMMENT = re.compile(r"#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!)|(?<![^\s\"])(?:%|!|//)")
_UNIT = r"\[[^\]]*\]|\([^)]*\)"
# Where a remark begins after the last name of a header.
_REMARK = r"[\s,;]\s*(?:[(#%!]|--?\s|//|(?:from|in|for|with|at|by|as|using|where|made|computed|generated|units?)\b)"
_LONGEST_LINE = 50 * MOST_TABLE_COLUMNS
_BOOLEANS = {"true": 1.0, "false": 0.0}


@dataclass(frozen=True, eq=False)
class Table:
    """`values` (rows, columns); the columns' `names` in lower case, or (); all the text above the numbers.

    ordered: whether the columns' order means anything, which that of an .npz file's arrays does not.
    counted: whether the file had no l, so that the last column was made by counting its rows.
    units: those that an ECSV header declares, in lower case; or ().
    """

    source: str
    values: Array
    names: tuple[str, ...]
    preamble: str
    ordered: bool = True
    counted: bool = False
    units: tuple[str, ...] = ()

    def index(self, column: str) -> int:
        """The place of a column, given by its name in any letter case or by its number from 1."""
        name, count = column.strip().lower(), self.values.shape[1]
        if re.fullmatch(r"[0-9]{1,9}", name) and 1 <= int(name) <= count:
            return int(name) - 1
        for spellings in (self.names, [bare_name(each) for each in self.names]):
            if spellings.count(name) > 1:
                raise InputError(f"{self.source} has several columns named {column}. Choose one by number.")
            if name in spellings:
                return spellings.index(name)
        if self.names and not name.isdigit():
            raise InputError(f"{self.source}: {unknown('column', column, self.names)}")
        raise InputError(f"{self.source} has no column {column}. Choose a number from 1 to {count}.")

    def unit(self, index: int) -> str:
        """A column's unit in lower case, from after its name or from an ECSV header; "" if it has none."""
        name = self.names[index] if self.names else ""
        if self.units and self.units[index]:
            return self.units[index]
        return name[len(bare_name(name)) :].strip()[1:-1].strip()

    def __getitem__(self, column: str) -> Array:
        return self.values[:, self.index(column)]


def bare_name(name: str) -> str:
    """A column's name without the unit that follows it."""
    return re.sub(rf"(?<=.)\s*(?:{_UNIT})$", "", name)


def is_multipole(name: str) -> bool:
    """Whether a column's name is that of l, or of the centre or an edge of a bin in l."""
    return bool(re.fullmatch("|".join([*MULTIPOLE_NAMES, BIN_CENTRE, BIN_START, BIN_END]), bare_name(name)))


def require_size(source: str, rows: int, columns: int) -> None:
    for count, most, what in (rows, MOST_TABLE_ROWS, "rows"), (columns, MOST_TABLE_COLUMNS, "columns"):
        if count > most:
            raise InputError(
                f"{source} has {count:,} {what}, and the limit for a table is {most:,}. Check that it is the "
                f"right file, and keep only the {what} that are needed."
            )


def require_known_format(source: str, version: object) -> None:
    """Refuse what a later flatrec wrote in a format that this one does not know."""
    if not (isinstance(version, int) and version <= FORMAT_VERSION):
        raise InputError(
            f"{source} is in flatrec's format {version}, and this release reads up to format "
            f"{FORMAT_VERSION}. Upgrade flatrec."
        )


def parse_table(text: str, source: str) -> Table:
    """Anything may stand above the numbers; below the first row, only comments and rows of the same width."""
    require_size(source, text.count("\n"), 0)
    if is_ecsv(text):
        return _ecsv_table(text, source)
    preamble: list[str] = []
    titles: set[str] = set()
    rows: dict[int, list[str]] = {}
    lines, plain = _plain(text).split("\n"), None
    for number, line in enumerate(lines, 1):
        if len(line) > _LONGEST_LINE:
            raise InputError(
                f"Line {number} of {source} is too long for a table, whose limit is {MOST_TABLE_COLUMNS:,} "
                "columns. Write one row a line."
            )
        cells = _cells(_COMMENT.split(line, 1)[0])
        if not rows and not _is_row(cells):
            preamble.append(line.strip(" "))
            titles.add(line.strip(" "))
        elif not rows and (plain := _plain_numbers(lines[number - 1 :])) is not None:
            rows[number] = cells
            break
        elif cells and line.strip(" ") not in titles and not re.fullmatch(r"[-=+|`\s]+", line):
            require_size(source, 0, len(cells))
            rows[number] = cells
    if not rows:
        raise InputError(f"{source} holds no rows of numbers. It should be a table with one row a line.")
    above = "\n".join(preamble)
    _require_known_stamp(above, source)
    _require_whole(rows, preamble, source, ends_cleanly=text[-1].isspace())
    values = _numbers(rows, source) if plain is None else plain
    width = values.shape[1]
    names = _names(preamble, width) or _names_of_filled(preamble, width, lines[min(rows) - 1])
    return Table(source, values, names, above)


def _require_known_stamp(preamble: str, source: str) -> None:
    if stamp := re.search(r"format_version\W+([0-9]{1,9})", preamble):
        require_known_format(source, int(stamp[1]))


def _ecsv_table(text: str, source: str) -> Table:
    """A column of words is read as NaN, as in other tables."""
    comments = [line for line in text.split("\n") if line.startswith("#")]
    _require_known_stamp("\n".join(comments), source)
    table = parse_ecsv(text, source)
    require_size(source, len(table), len(table.columns))
    if not len(table):
        raise InputError(f"{source} holds no rows of numbers. It should be a table with one row a line.")
    values = np.full((len(table), len(table.columns)), np.nan)
    for index, (name, column) in enumerate(table.columns.items()):
        stored = np.asarray(column)
        if stored.ndim != 1 or stored.dtype.kind not in "biuf":
            continue
        if (empty := np.ma.getmaskarray(column)).any():
            raise InputError(f"Row {empty.argmax() + 1} of {source} has no {name}. Fill in the row, or remove it.")
        values[:, index] = stored
    names = tuple(name.lower() for name in table.colnames)
    units = tuple(str(getattr(column, "unit", None) or "").lower() for column in table.itercols())
    return Table(source, values, names, "\n".join([*comments, " ".join(table.colnames)]), units=units)


def _plain_numbers(lines: list[str]) -> Array | None:
    """The quick way with the usual table: whole rows of bare numbers, and nothing else."""
    if lines[-1] or max(map(len, lines)) > 1000 or re.search(r"[^-+.\deE \n]", "\n".join(lines), re.ASCII):
        return None
    try:
        return np.loadtxt(lines, ndmin=2)
    except ValueError:
        return None


def _plain(text: str) -> str:
    """Word processors' minus signs and spaces, as ASCII."""
    if text.isascii():
        return text
    return re.sub("[\u200b\u2060]", "", re.sub("[\u2212\u2013]", "-", unicodedata.normalize("NFKC", text)))


def _cells(line: str) -> list[str]:
    line = line.strip(" ")
    mark = next((mark for mark in ";|," if mark in line), None)
    if mark == "," and re.search(r"[^,\s]\s+[^,\s]", re.sub(r'"[^"]*"', "x", line.strip())):
        mark = None  # Spaces part the cells, so that these commas are inside numbers.
    if mark is None:
        cells = line.split()
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=mark, skipinitialspace=True))
    else:
        cells = line.split(mark)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    while cells and not cells[0]:
        cells.pop(0)
    return cells


def _number(cell: str) -> float | None:
    try:
        return float(cell)
    except ValueError:
        cell = cell.lower()
    # Fortran writes 1.5D+02, and leaves the letter out of an exponent of three digits.
    if match := re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:d([-+]?\d+)|([-+]\d{3}))", cell):
        return float(f"{match[1]}e{match[2] or match[3]}")
    return _BOOLEANS.get(cell)


def _is_row(cells: list[str]) -> bool:
    """Whether a line is data, even if faulty: a faulty first row must not be passed over as a title."""
    if not cells:
        return False
    if not re.match(r"[-+.\d]|nan$", cells[0].lower()):
        # A title may end in a number, as "version 3.1" or "ell 90 150" do, but not in one like these.
        measured = re.search(r"\d(\.\d{4,}|[eEdD][-+]\d+)$", cells[-1])
        return bool(measured) and not re.search("[=:]", "".join(cells))
    if re.search(r"\d\.\d|\d[eE][-+]\d", "".join(cells)):
        # A space inside a cell hides that commas part the cells.
        cells = [piece for cell in cells for piece in cell.split(",")]
    numeric = [_number(cell.replace(",", ".")) is not None for cell in cells]
    if not any(numeric):
        return False
    words = [cell for cell, good in zip(cells, numeric, strict=True) if not good and cell[:1].isalpha()]
    return all(word.lower() in ("na", "n/a", "null", "none") for word in words) or sum(numeric) > len(words)


def _require_whole(rows: dict[int, list[str]], preamble: list[str], source: str, *, ends_cleanly: bool) -> None:
    # The faulty row may be the first, so the width is that of most rows; in a tie, the header's.
    counts = Counter(map(len, rows.values()))
    most = max(counts.values())
    commonest = sorted((width for width in counts if counts[width] == most), reverse=True)
    width = next((width for width in commonest[:2] if len(commonest) > 1 and _names(preamble, width)), commonest[0])
    first, last = next(number for number, cells in rows.items() if len(cells) == width), max(rows)
    for number, cells in rows.items():
        if len(cells) != width:
            cut = number == last and len(cells) < width and _is_row(cells)
            raise InputError(
                f"Line {number} of {source} has {len(cells)} columns, but line {first} has {width}. "
                + ("The file looks truncated." if cut else "Fill in the row, or start the line with #.")
            )
    # A file cut inside its last number would still parse, with that number wrong by powers of ten.
    *others, final = (re.search(r"[ed][-+]\d{2,}$", cells[-1].lower()) for cells in list(rows.values())[-21:])
    if not ends_cleanly and len(others) == 20 and all(others) and not final:
        raise InputError(f"{source} ends in the middle of a number, on line {last}. The file looks truncated.")


def _numbers(rows: dict[int, list[str]], source: str) -> Array:
    try:
        return np.array(list(rows.values()), dtype=float)
    except ValueError:
        every = [cell for cells in rows.values() for cell in cells]
    # 1,500 may be one and a half or fifteen hundred: a comma is decimal only if some cell proves it.
    decimal_comma = not any("." in cell for cell in every) and any(
        "," in cell and not re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+", cell) for cell in every
    )
    # A column of remarks is read as NaN.
    remarks = [
        all(cell[:1].isalpha() and _number(cell) is None for cell in column)
        for column in zip(*rows.values(), strict=True)
    ]
    values = []
    for number, row in rows.items():
        cells = ["nan" if remark else cell for cell, remark in zip(row, remarks, strict=True)]
        values.append([_number(cell.replace(",", ".") if decimal_comma else cell) for cell in cells])
        if None in values[-1]:
            raise InputError(
                f"Line {number} of {source} has {cells[values[-1].index(None)][:40]!r} where a number should "
                "be. Write every cell as a plain number, like 1500 or 1.5e-3, or start the line with #."
            )
    return np.array(values, dtype=float)


def _names(preamble: list[str], width: int) -> tuple[str, ...]:
    """The nearest line above the numbers with one name a column; best of all, one that names l."""
    lines = [line.lower() for line in reversed(preamble) if re.search(r"[^\W_]", line)][:1000]
    headers = [_header(line, width) for line in lines]
    for names in headers:
        if any(bare_name(name) in MULTIPOLE_NAMES for name in names):
            return names
    if headers and any(map(is_multipole, headers[0])):
        return headers[0]
    # A label may stand before the names, or a remark after them. Prose is told apart by not starting with l.
    for line in lines:
        for text in line.lstrip("#%!/ "), line.partition(": ")[2]:
            names = _header(re.split(_REMARK, text, maxsplit=1)[0].rstrip(" .:,;"), width)
            if names and is_multipole(names[0]):
                return names
    return headers[0] if headers else ()


def _names_of_filled(preamble: list[str], width: int, row: str) -> tuple[str, ...]:
    """The names, where the header also has some for empty columns at either end of every `row`."""
    before, after = (len(re.findall("[,;]", re.split(r'[^\s,;"]', text, maxsplit=1)[0])) for text in (row, row[::-1]))
    return _names(preamble, before + width + after)[before : before + width]


def _header(line: str, width: int) -> tuple[str, ...]:
    line = re.sub(r"^(\"?[#%!/]+\s*)?(columns?\s*[:=])?", "", line).strip(" ")
    # The second way keeps the empty name that pandas gives to its index.
    marks = [mark for mark in ";|,\t" if mark in line]
    splits = [text.split(mark) for mark in marks for text in (line.strip(f"{mark} "), line)]
    splits.append(re.findall(r'"[^"]*"|\[[^\]]*\]|\S+', line))
    splits.append(re.findall(rf"\S+(?:\s+(?:{_UNIT}))?", line))
    splits.append(re.findall(rf"(?:{_UNIT}|\S)+(?:\s+(?:{_UNIT}))?", line))
    for cells in splits:
        if len(cells) == width:
            # CLASS numbers its columns, as in 2:TT; the Simons Observatory brackets its own.
            names = (re.sub(r"^\d+:", "", cell.strip().strip("\"'").strip()) for cell in cells)
            return tuple(re.sub(r"^\[([^\]]*)\]$", r"\1", name) for name in names)
    return ()
