"""Bayesian parcellation of fMRI data.

The names in ``__all__`` are the public API. Every submodule is internal.
"""

from importlib import import_module
from typing import Any

__version__ = "0.4.0"
__all__ = [
    "Comparison",
    "GroupAtlas",
    "Parcellation",
    "Parcellator",
    "Study",
    "__version__",
    "compare",
    "group_atlas",
    "load_results",
    "parcellate",
]

_HOMES = {
    "compare": "bidsapp.inference.api",
    "Comparison": "bidsapp.inference.answers",
    "group_atlas": "bidsapp.models.group",
    "GroupAtlas": "bidsapp.models.atlas.hierarchical",
    "load_results": "bidsapp.results.study",
    "Study": "bidsapp.results.study",
    "parcellate": "bidsapp.models.api",
    "Parcellation": "bidsapp.models.result",
    "Parcellator": "bidsapp.estimator",
}


def __getattr__(name: str) -> Any:
    # Importing on first use keeps `bayesparc --help` instant.
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'bidsapp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
