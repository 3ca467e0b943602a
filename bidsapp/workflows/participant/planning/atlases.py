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
from bidsapp.results.records.record import Record
from bidsapp.results.storage import read_record, record_paths
from bidsapp.workflows.participant.planning.regions import check_placement


def _is_atlas_image(path: Path) -> bool:
    """Tell a group's labels and probabilities from its tables, which users may edit, and maps."""
    is_other_map = "_contrast-" in path.name or "_desc-" in path.name
    return path.name.endswith((".nii", ".nii.gz", ".gii")) and not is_other_map


def _require_intact(record: Record, root: Path) -> None:
    damage = damage_to(record, root)
    images = [path for path in damage.missing + damage.altered if _is_atlas_image(path)]
    if images:
        raise DataError(
            f"{images[0]} is missing, or not as it was written. Restore it, or make that atlas "
            "anew: run the group level with --overwrite."
        )


def _study_atlases(root: Path, name: str) -> dict[Path, str | None]:
    """Return the dsegs that the group level wrote in `root` under a name, and the task of each."""
    records = [read_record(path) for path in record_paths(root, "tpl-*")]
    learned = [
        record for record in records if record.settings.group_method not in (None, "majority")
    ]
    tasks = {}
    for record in learned:
        if str(record.entities["atlas"]).lower() == name.lower():
            _require_intact(record, root)
            tasks[root / record.summary.parcels.dseg[0]] = record.entities["task"]
    if not tasks:
        names = [record.entities["atlas"] for record in learned]
        raise MissingInputError(
            f"There is no atlas {name!r}. Give a file, Yeo7, Yeo17, Schaefer100 to Schaefer1000, "
            f"or one that the group level made in {root} ({list_names(names)})."
        )
    return tasks


def suits(choice: Path | str, root: Path, space: Space) -> int:
    """Rate how well data in a `space` suit an atlas; higher is better.

    `choice` is a file, or the name of a standard atlas or of one in the output folder `root`.
    """
    if isinstance(choice, Path):
        return file_suits(choice, space)
    if standard := StandardAtlas.named(choice):
        return standard.suits(space)
    return max(file_suits(path, space) for path in _study_atlases(root, choice))


def resolve(choice: Path | str, root: Path, space: Space, task: str | None) -> Path | StandardAtlas:
    """Return the file or the standard atlas that a `choice` means, as for `suits`.

    Of the study's atlases of one name, that in the data's `space` is taken, then that of `task`.
    """
    if isinstance(choice, Path):
        return choice
    if standard := StandardAtlas.named(choice):
        return standard
    ranks = {}
    for path, atlas_task in _study_atlases(root, choice).items():
        ranks[path] = (file_suits(path, space), atlas_task == task)
    best_rank = max(ranks.values())
    best = [path for path, rank in ranks.items() if rank == best_rank]
    if len(best) > 1:
        raise UsageError(
            f"Several atlases are named {choice}: {list_names(best, 6)}. Give one's path."
        )
    return best[0]


@dataclass(frozen=True)
class Target:
    """The data that an atlas is for.

    Attributes
    ----------
    grid, sites
        The data's grid, and the (n_nodes,) sites of it that may be analysed.
    space, task
        Those of the data, which choose among atlases of one name.
    output_dir
        The output folder, which has the study's own atlases.
    """

    grid: Grid
    sites: np.ndarray
    space: Space
    task: str | None
    output_dir: Path

    def open(self, choice: Path | str, notes: list[str]) -> tuple[Atlas, str]:
        """Return the atlas on the data's grid, and its title.

        `choice` is a file or a name. What had to be assumed is added to `notes`.
        """
        source = resolve(choice, self.output_dir, self.space, self.task)
        if isinstance(source, Path):
            note = check_space(source, self.space, self.grid.paths[0])
            if note:
                notes.append(note)
            image = read_label_image(source, notes)
            title = atlas_title(source)
        else:
            image = source.read(source.locate(self.space), notes)
            title = str(source)
        if "fsaverage" in str(self.space.template):
            # Each coarser fsaverage mesh is the first vertices of the finer ones.
            image = image.on_first_vertices(self.grid)
        check_placement(image.source, self.grid, self.space, notes)
        atlas = place_atlas(image, self.grid, self.sites, notes)
        if isinstance(source, StandardAtlas) and self.grid.kind == "cifti":
            all_sites = np.arange(self.grid.n_sites)
            is_on_surface = self.grid.extents(all_sites)["area_mm2"] > 0
            atlas = atlas.within(is_on_surface)
        return atlas, title
