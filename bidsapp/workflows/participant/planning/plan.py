"""What the participant level's recipe is given."""

from dataclasses import dataclass

import numpy as np

from bidsapp.bids.atlases.atlas import Atlas
from bidsapp.workflows.participant.planning.glm_plan import GlmPlan
from bidsapp.workflows.participant.planning.scans import Scans


@dataclass(frozen=True)
class ParticipantPlan:
    """One participant's analysis of one task.

    Attributes
    ----------
    scans
        The runs, their grid and their masks.
    glm
        The contrasts and seed regions.
    atlas, atlas_title
        That of --atlas on the scans' grid, and its name; or None.
    name_by
        That of --name-by on the scans' grid, or None.
    """

    scans: Scans
    glm: GlmPlan
    atlas: Atlas | None
    atlas_title: str | None
    name_by: Atlas | None

    @property
    def within(self) -> np.ndarray | None:
        """Return (n_sites,) flags of the only sites to parcellate, if an atlas limits them."""
        if self.atlas is None:
            return None
        return self.atlas.rows >= 0
