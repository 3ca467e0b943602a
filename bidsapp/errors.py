"""Errors that a user can act on, each with the command's exit code.

The docstrings of the subclasses describe their exit codes in the Boutiques descriptor.
"""

import os
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path

# A user must act on, or account for, each person that a message names, so it names very many.
MOST_PEOPLE_NAMED = 200
# Files and settings are long. A message lists only a few, so that its remedy stays in sight.
MOST_EXAMPLES_LISTED = 4
# A name is suggested if at least this share of the two names' characters match, by difflib.
_LEAST_SIMILARITY = 0.5


class BayesparcError(Exception):
    """A fault in the request or the data. The message names the cause and the remedy."""

    exit_code = 1


class UsageError(BayesparcError, ValueError):
    """The arguments are wrong, or ask for the impossible."""

    exit_code = 2


class NothingSelectedError(BayesparcError):
    """No data match the selection."""

    exit_code = 18


class DataError(BayesparcError, ValueError):
    """An input is there but cannot be used."""

    exit_code = 65


class MissingInputError(BayesparcError):
    """An input is not there."""

    exit_code = 66


class OutputError(BayesparcError):
    """Results cannot be written, or would replace others."""

    exit_code = 73


def require_file(path: Path) -> None:
    """Refuse a `path` that is not a readable file, with the likeliest remedy."""
    if path.is_symlink() and not path.exists():
        raise MissingInputError(
            f"{path} is a link to a file that is not here. In a DataLad dataset, fetch it with "
            "`datalad get`; in a container, mount the folder that it points into."
        )
    if not path.is_file():
        problem = "is not a file" if path.exists() else "does not exist"
        raise MissingInputError(f"{path} {problem}: check the path, and what a container mounts.")
    if not os.access(path, os.R_OK):
        raise MissingInputError(f"{path} cannot be read by this user: change its permissions.")


def list_names(names: Iterable[object], most: int = 12) -> str:
    """List the distinct `names` in order for a message, and only count those beyond `most`.

    For example `a, b and 3 more`, or `none`.
    """
    distinct = sorted(set(map(str, names)))
    text = ", ".join(distinct[:most])
    if len(distinct) > most:
        text += f" and {len(distinct) - most} more"
    return text or "none"


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """Suggest the one of the `known` names that is nearest to `name`, whatever their case.

    The sentence starts with a space, so that it can follow another. It is empty if none is near.
    """
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = get_close_matches(name.lower(), by_lower_case, n=1, cutoff=_LEAST_SIMILARITY)
    if not nearest:
        return ""
    return f" Did you mean {by_lower_case[nearest[0]]!r}?"
