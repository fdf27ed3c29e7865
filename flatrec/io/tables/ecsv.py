"""Text tables that describe their own columns, as astropy reads them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from astropy.io import ascii
from astropy.table import Table

from flatrec.errors import InputError


def is_ecsv(text: str) -> bool:
    return text[:200].lstrip().startswith(("# %ECSV", "#%ECSV"))


def parse_ecsv(text: str, source: str) -> Table:
    with astropy_reading(source, "ECSV"):
        # Given lines, astropy cannot take the text for the name of a file.
        return ascii.read(text.lstrip().split("\n"), format="ecsv", guess=False)


@contextmanager
def astropy_reading(source: str, kind: str) -> Iterator[None]:
    """Without astropy's remarks on standards, and with one message for the many ways in which a damaged file fails."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Its parsers of YAML, XML and FITS raise errors that share no narrower class.
        reason = str(error).strip().partition("\n")[0].rstrip(".")[:200] or type(error).__name__
        raise InputError(f"Cannot read the {kind} table in {source} ({reason}). Copy or write it again.") from None
