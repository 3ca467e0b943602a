"""Recording what a participant's result measured, so that the group level can tell it apart."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bidsapp.bids.atlases.atlas import Atlas, read_probabilities
from bidsapp.bids.atlases.standard import StandardAtlas
from bidsapp.bids.outputs.dataset import Datasets
from bidsapp.bids.stats_models.model import StatsModel
from bidsapp.config import Config
from bidsapp.images.files import open_grid
from bidsapp.images.grid import Grid
from bidsapp.images.masks import read_mask
from bidsapp.results.records.identity import GREY_MATTER, Given, Identity
from bidsapp.workflows.participant.planning.plan import ParticipantPlan
from bidsapp.workflows.participant.planning.scans import Scans


def _checksum(*arrays: np.ndarray) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _uris(paths: Sequence[Path], config: Config) -> list[str]:
    """Return the files' BIDS URIs in order, each once."""
    datasets = Datasets.of(config)
    uris = [datasets.uri(path) for path in paths]
    return list(dict.fromkeys(uris))


def _atlas(atlas: Atlas, grid: Grid, config: Config) -> Given:
    """Identify the atlas as it lies on the data. Only adapting it uses more than its labels."""
    files = list(atlas.label_files)
    arrays = [atlas.rows, atlas.indices.astype(np.int64)]
    if config.model.adapts and atlas.probability_files:
        sites = np.flatnonzero(atlas.rows >= 0)
        probabilities = read_probabilities(atlas.probability_files, grid, sites).sorted_indices()
        files += atlas.probability_files
        arrays += [probabilities.indices.astype(np.int64), probabilities.data]
    if config.model.adapts and atlas.covariance is not None:
        files += atlas.covariance_files
        arrays.append(atlas.covariance)
    standard = StandardAtlas.named(str(config.atlas))
    name = str(standard) if standard else None
    return Given(files=_uris(files, config), name=name, content=_checksum(*arrays))


def _mask(scans: Scans, config: Config) -> Given | None:
    """Identify --mask as it lies on the data. Grey matter counts as the same mask in everyone."""
    if not scans.region:
        return None
    if config.grey_matter:
        return Given(files=[], name=GREY_MATTER, content=GREY_MATTER)
    inside, _ = read_mask(open_grid(scans.region), scans.grid)
    return Given(files=_uris(scans.region, config), content=_checksum(inside))


def _stats_model(config: Config) -> Given | None:
    """Identify the design of the runs: contrasts are compared apart, and later nodes never."""
    if not config.stats_model:
        return None
    node = StatsModel.read(config.stats_model).run
    design = json.dumps([node.instructions, node.get("Model")], sort_keys=True)
    content = hashlib.sha256(design.encode()).hexdigest()
    return Given(files=_uris([config.stats_model], config), content=content)


def identity_of(plan: ParticipantPlan, config: Config) -> Identity:
    """Return the atlas, the mask, the Stats Model and the contrasts of a `plan`, by content."""
    atlas = None
    if plan.atlas:
        atlas = _atlas(plan.atlas, plan.scans.grid, config)
    return Identity(
        atlas=atlas,
        mask=_mask(plan.scans, config),
        stats_model=_stats_model(config),
        contrasts=plan.glm.weights,
    )
