"""What a task's label says of the task."""

import re

# The words of a label in camelCase, where capitals in a row are one word.
_WORDS = re.compile("[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
# A label in one case has no word boundaries, so these are the words that may adjoin `rest`.
_AROUND = "(?:eyes|open|closed|eo|ec|pre|post|ap|pa|lr|rl|mb|me|run|fmri|scan|state|fix)*"
_REST = re.compile(f"{_AROUND}rest(?:ing)?{_AROUND}")


def is_rest(task: str | None) -> bool:
    """Tell `rest`, `restingstate` and `EyesOpenRest` from `forrestgump` and `restraint`."""
    words = _WORDS.findall(task or "")
    return any(_REST.fullmatch(word.lower()) for word in words)
