"""What the participant level's recipe is given."""

from dataclasses import dataclass

import numpy as np

from bidsapp.bids.atlases.atlas import Atlas
from bidsapp.workflows.participant.planning.glm_plan import GlmPlan
from bidsapp.workflows.participant.planning.scans import Scans


@dataclass(frozen=True)
class ParticipantPlan:
    """`atlas` and `name_by` are those of the flags, on the scans' grid, or None."""

    scans: Scans
    glm: GlmPlan
    atlas: Atlas | None
    atlas_title: str | None
    name_by: Atlas | None

    @property
    def within(self) -> np.ndarray | None:
        """Flag the only sites to parcellate, if an atlas limits them."""
        return self.atlas.rows >= 0 if self.atlas else None
