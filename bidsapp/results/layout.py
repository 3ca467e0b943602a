"""An output folder as a pybids layout that knows our entities."""

import re
from pathlib import Path

from bids import BIDSLayout, BIDSLayoutIndexer

from bidsapp.bids.names import Entities

ENTITIES = Path(__file__).with_name("entities.json")
_NOT_DATA = re.compile(r"/\.|/(figures|logs)(/|$)|\.html$")


def output_layout(root: Path, entities: Entities) -> BIDSLayout:
    """Index the folder, but for files that give one of these entities another label."""
    others = [
        re.compile(f"_{key}-(?!{re.escape(label)}_)[^/]*$")
        for key, label in entities.items()
        if label
    ]
    indexer = BIDSLayoutIndexer(validate=False, ignore=[_NOT_DATA, *others])
    configs = ["bids", "derivatives", str(ENTITIES)]
    return BIDSLayout(root, validate=False, config=configs, indexer=indexer)
