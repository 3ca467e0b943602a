"""Finding the atlas that `--atlas` or `--name-by` means, and laying it on the data."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsapp.bids.atlases.atlas import Atlas, place_atlas
from bidsapp.bids.atlases.file_names import atlas_title, check_space, file_suits
from bidsapp.bids.atlases.label_images import read_label_image
from bidsapp.bids.atlases.standard import StandardAtlas
from bidsapp.bids.spaces import Space
from bidsapp.errors import DataError, MissingInputError, UsageError, list_names
from bidsapp.images.grid import Grid
from bidsapp.results.currency import damage_to
from bidsapp.results.storage import read_record, record_paths
from bidsapp.workflows.participant.planning.regions import check_placement


def _is_atlas_image(path: Path) -> bool:
    """Tell a group's labels and probabilities from its tables, which users may edit, and maps."""
    is_other_map = "_contrast-" in path.name or "_desc-" in path.name
    return path.name.endswith((".nii", ".nii.gz", ".gii")) and not is_other_map


def _own_atlases(root: Path, name: str) -> dict[Path, str | None]:
    """Return the dsegs that the group level wrote under a name, and the task of each."""
    records = [read_record(path) for path in record_paths(root, "tpl-*")]
    learned = [one for one in records if one.settings.group_method not in (None, "majority")]
    named = [one for one in learned if str(one.entities["atlas"]).lower() == name.lower()]
    for record in named:
        damage = damage_to(record, root)
        if needed := list(filter(_is_atlas_image, damage.missing + damage.altered)):
            raise DataError(
                f"{needed[0]} is missing, or not as it was written. Restore it, or make that atlas "
                "anew: run the group level with --overwrite."
            )
    found = {root / one.summary.parcels.dseg[0]: one.entities["task"] for one in named}
    if not found:
        raise MissingInputError(
            f"There is no atlas {name!r}. Give a file, Yeo7, Yeo17, Schaefer100 to Schaefer1000, "
            f"or one that the group level made in {root} "
            f"({list_names(one.entities['atlas'] for one in learned)})."
        )
    return found


def suits(choice: Path | str, root: Path, space: Space) -> int:
    """Rate how well data in a space suit an atlas. `root` is the output folder."""
    if isinstance(choice, Path):
        return file_suits(choice, space)
    if standard := StandardAtlas.named(choice):
        return standard.suits(space)
    return max(file_suits(path, space) for path in _own_atlases(root, choice))


def resolve(choice: Path | str, root: Path, space: Space, task: str | None) -> Path | StandardAtlas:
    """Of the study's atlases of one name, take that in the data's space, and then of their task."""
    if isinstance(choice, Path):
        return choice
    if standard := StandardAtlas.named(choice):
        return standard
    ranks = {
        path: (file_suits(path, space), theirs == task)
        for path, theirs in _own_atlases(root, choice).items()
    }
    best = [path for path, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) > 1:
        raise UsageError(
            f"Several atlases are named {choice}: {list_names(best, 6)}. Give one's path."
        )
    return best[0]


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
