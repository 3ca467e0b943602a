"""An output folder as a pybids layout that knows our entities."""

import re
from pathlib import Path

from bids import BIDSLayout, BIDSLayoutIndexer

from bidsapp.bids.names import Entities

ENTITIES = Path(__file__).with_name("entities.json")
# Hidden files, figures, logs and pages.
_NOT_DATA = re.compile(r"/\.|/(figures|logs)(/|$)|\.html$")


def _with_other_label(key: str, label: str) -> re.Pattern[str]:
    """Match the files whose name gives the entity `key` any label but this one."""
    return re.compile(f"_{key}-(?!{re.escape(label)}_)[^/]*$")


def output_layout(root: Path, entities: Entities) -> BIDSLayout:
    """Index the folder `root`, but for files that give one of these `entities` another label."""
    other_analyses = [_with_other_label(key, label) for key, label in entities.items() if label]
    indexer = BIDSLayoutIndexer(validate=False, ignore=[_NOT_DATA, *other_analyses])
    configs = ["bids", "derivatives", str(ENTITIES)]
    return BIDSLayout(root, validate=False, config=configs, indexer=indexer)
