"""Bytes to text: the one place that knows about encodings and line ends."""

import codecs
import gzip
import io
import os
import zlib
from pathlib import Path

from flatrec.errors import InputError
from flatrec.limits import MOST_TABLE_BYTES

PathLike = str | os.PathLike[str]

GZIP_MAGIC = b"\x1f\x8b"

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike, count: int = -1) -> bytes:
    """The first `count` bytes of a file, or all of them."""
    try:
        with Path(path).open("rb") as file:
            return file.read(count)
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. Check the name and the folder.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Name a file in it.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None


def too_large(path: PathLike, most: int) -> InputError:
    return InputError(
        f"{path} holds more than {most / 1e6:g} MB, the limit for a file of its kind. Check that it is the right "
        "file, and keep only what is needed."
    )


def read_unpacked(path: PathLike, most: int = MOST_TABLE_BYTES) -> bytes:
    """A file's bytes, gunzipped if need be. More than `most` are refused without being read."""
    raw = read_bytes(path, most + 1)
    if raw.startswith(GZIP_MAGIC) and len(raw) <= most:
        try:
            with gzip.open(io.BytesIO(raw)) as file:
                raw = file.read(most + 1)
        except (OSError, EOFError, zlib.error):
            raise InputError(f"{path} is truncated or damaged. Copy or download it again.") from None
    if len(raw) > most:
        raise too_large(path, most)
    return raw


def read_text(path: PathLike, most: int = MOST_TABLE_BYTES) -> str:
    """A text file of at most `most` bytes, gzipped or not, as `decode` gives it."""
    return decode(read_unpacked(path, most), path)


def decode(raw: bytes, path: PathLike) -> str:
    """Text with "\\n" for every line end and no byte-order mark.

    A byte that is not UTF-8 becomes U+FFFD, since its code page cannot be known: that is harmless in a
    comment, and each reader refuses it where it matters.
    """
    try:
        encoding = _encoding(raw)
        text = raw.decode(encoding, "replace" if encoding == "utf-8" else "strict")
    except UnicodeError:
        raise InputError(f"{path} is truncated or damaged. Copy or download it again.") from None
    if text.startswith("SIMPLE  ="):
        raise InputError(f"{path} is a FITS file, where a text file is needed.")
    text = text.rstrip("\x1a")  # DOS's end-of-file mark
    if any(chr(code) in text for code in (*range(0x09), *range(0x0E, 0x1B))):
        raise InputError(f"{path} is a binary file, not text. Save it as plain text in UTF-8.")
    # Windows doubles the carriage return of a line end that already has one.
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows itself by the zero in every other byte of Latin text.
    even, odd = raw[0:400:2], raw[1:400:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros) and 0 not in letters:
            return encoding
    return "utf-8"
