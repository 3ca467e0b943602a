"""Spelling an option in a message as its reader would type it: as a flag, or as an argument."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_for_python: ContextVar[bool] = ContextVar("is_for_python", default=False)


@contextmanager
def for_python() -> Iterator[None]:
    """Spell the options in this block's messages as arguments of `compare`."""
    token = _is_for_python.set(True)
    try:
        yield
    finally:
        _is_for_python.reset(token)


def either(in_command: str, in_python: str) -> str:
    """Return `in_python` inside a `for_python` block, and otherwise `in_command`."""
    if _is_for_python.get():
        return in_python
    return in_command


def option(name: str, value: str) -> str:
    """Return `--name value`, or `name='value'`."""
    return either(f"--{name} {shlex.quote(value)}", f"{name}={value!r}")


def covariate(names: str) -> str:
    """Start a sentence about the covariates that are listed in `names`."""
    return either(f"--covariate {names}", f"The covariate {names}")
