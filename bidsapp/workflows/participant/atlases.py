"""Laying the atlas of `--atlas` or `--name-by` on the data."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsapp.bids.atlases.atlas import Atlas, place_atlas
from bidsapp.bids.atlases.choice import atlas_title, check_space, resolve
from bidsapp.bids.atlases.label_images import read_label_image
from bidsapp.bids.spaces import Space
from bidsapp.images.grid import Grid
from bidsapp.workflows.participant.regions import check_placement


@dataclass(frozen=True)
class Target:
    """The data that an atlas is for, and the output folder, which has the study's own atlases."""

    grid: Grid
    sites: np.ndarray
    space: Space
    task: str | None
    output_dir: Path

    def open(self, choice: Path | str, notes: list[str]) -> tuple[Atlas, str]:
        """Return the atlas and its title."""
        found = resolve(choice, self.output_dir, self.space, self.task)
        if isinstance(found, Path):
            notes += filter(None, [check_space(found, self.space, self.grid.paths[0])])
            image, title = read_label_image(found, notes), atlas_title(found)
        else:
            image, title = found.read(found.locate(self.space), notes), str(found)
        if "fsaverage" in str(self.space.template):
            image = image.on_first_vertices(self.grid)
        check_placement(image.source, self.grid, self.space, notes)
        atlas = place_atlas(image, self.grid, self.sites, notes)
        if not isinstance(found, Path) and self.grid.kind == "cifti":
            atlas = atlas.within(self.grid.extents(np.arange(self.grid.n_sites))["area_mm2"] > 0)
        return atlas, title
