"""Comparing a public function's arguments with the release's."""

import inspect
from functools import reduce

import flatrec as fr


def assert_signature_kept(name, signature):
    """`name` is as in "Spectra.read", and `signature` is the release's arguments as they would follow `lambda`."""
    released = inspect.signature(eval(f"lambda {signature}: None")).parameters.values()
    today = inspect.signature(reduce(getattr, name.split("."), fr)).parameters
    places = [key for key, new in today.items() if new.kind is new.POSITIONAL_OR_KEYWORD and key != "self"]
    gathers = any(new.kind is new.VAR_KEYWORD for new in today.values())
    for place, old in enumerate(released):
        if old.kind is old.POSITIONAL_OR_KEYWORD:
            assert places[place] == old.name
        # A keyword may come to be gathered by **: other tests pass each one.
        assert old.name in today or gathers or old.kind is old.VAR_KEYWORD, old.name
        if old.name in today and old.default is not old.empty:
            assert today[old.name].default == old.default, old.name
    required = {key for key, new in today.items() if new.default is new.empty and "VAR" not in new.kind.name}
    assert required - {"self"} <= {old.name for old in released if old.default is old.empty}
