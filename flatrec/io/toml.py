"""Settings from a TOML file."""

import re
import tomllib
from collections.abc import Iterable
from typing import Any

from flatrec.errors import InputError, unknown
from flatrec.io.text import PathLike, read_text
from flatrec.limits import MOST_TOML_BYTES


def read_toml(path: PathLike, known: Iterable[str]) -> dict[str, Any]:
    """The file's flat keys, in lower case and with `_` for `-`. Each must be one of `known`."""
    text = read_text(path, MOST_TOML_BYTES)
    try:
        document = tomllib.loads(_respelt(text))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Write one `key = value` a line, with text in straight "
            "quotes, and paths with / or in single quotes."
        ) from None
    choices = [_normal(key) for key in known]
    settings: dict[str, Any] = {}
    for spelling, value in document.items():
        key = _normal(spelling)
        if isinstance(value, dict):
            raise InputError(f"{path} has a section [{spelling}]. Put every key at the top, in no section.")
        if key not in choices:
            raise InputError(f"{path}: {unknown('key', key, choices)}")
        if key in settings:
            raise InputError(f"{path} sets {key} twice, the second time as {spelling}. Keep one of them.")
        if "\ufffd" in str(value):
            raise InputError(f"The value of {spelling} in {path} is not UTF-8. Save the file as UTF-8.")
        settings[key] = value
    return settings


def _normal(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def _respelt(text: str) -> str:
    """Fortran's 1.5D0, True or FALSE, and no-break spaces around keys, none of which is valid TOML."""
    start, end = r"(?im)^([ \t]*[\w-]+[ \t]*=[ \t]*)", r"(?=[ \t]*(?:#|$))"
    text = re.sub(r"(?m)^[\w \t\u00a0-]+=[^\S\n]*", lambda match: match[0].replace("\u00a0", " "), text)
    text = re.sub(start + r"([-+]?\d+(?:\.\d+)?)d([-+]?\d+)" + end, r"\1\2e\3", text)
    return re.sub(start + "(true|false)" + end, lambda match: match[1] + match[2].lower(), text)
