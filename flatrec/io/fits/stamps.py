"""The header cards by which a FITS file is known as flatrec's."""

import json
from collections.abc import Mapping
from typing import Any

from flatrec.io.store.output import plain
from flatrec.version import FORMAT_VERSION, __version__


def stamp(header: Any, content: str, settings: Mapping[str, object]) -> None:
    """Add the versions, what the file holds, and the settings."""
    header["FLATREC"] = __version__, "the release that wrote this file"
    header["FRFORMAT"] = FORMAT_VERSION, "flatrec's format version"
    header["LONGSTRN"] = "OGIP 1.0", "SETTINGS is JSON, over CONTINUE cards"
    header["CONTENT"] = _card_text(content)[1:-1]
    header["SETTINGS"] = _card_text(plain(settings))


def unit_text(unit: str) -> str:
    return _card_text(unit.replace("µ", "u").replace("μ", "u"))[1:-1]


def _card_text(value: object) -> str:
    """JSON in printable ASCII, without the two characters that mean something in a long FITS string."""
    return json.dumps(value).replace("'", "\\u0027").replace("&", "\\u0026")
