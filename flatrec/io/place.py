"""Results that release 0.2.0 pickled name this module for the classes that are now in `flatrec.maps.place`."""

from importlib import import_module


def __getattr__(name: str) -> type:
    return getattr(import_module("flatrec.maps.place"), name)
