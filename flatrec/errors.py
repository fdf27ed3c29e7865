"""What flatrec raises and warns about. Each message names the cause and the remedy."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class FlatrecError(Exception):
    """A job that could not be finished. The command exits with status 1."""


class InputError(FlatrecError, ValueError):
    """A file or a setting that cannot be used. The command exits with status 2."""


class AllMasked(InputError):
    """No pixel has data."""

    def __init__(
        self, message: str = "Every pixel is masked. The mask and ivar must be positive where there are data."
    ):
        super().__init__(message)


class ConvergenceError(FlatrecError, RuntimeError):
    """An iterative solve that did not reach its accuracy."""


class FlatrecWarning(UserWarning):
    """The job goes on, but its result may not mean what the user expects."""


@contextmanager
def concerning(subject: str) -> Iterator[None]:
    """Put the subject, such as "Band f090", before each of flatrec's errors and warnings from within."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FlatrecWarning)
            yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error
    for each in caught:
        prefix = f"{subject}: " if each.category is FlatrecWarning else ""
        warnings.warn(f"{prefix}{each.message}", each.category, 4)


def missing_pixels(count: int) -> InputError:
    return InputError(
        f"The map has {count} pixel(s) outside the mask that are NaN, infinite or UNSEEN. "
        "Mask them, as Reconstructor.for_map does."
    )


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest right one and the whole list."""
    choices = list(known)
    nearest = get_close_matches(name.lower(), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices)}.")
