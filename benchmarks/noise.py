"""What the verdict claims when there is nothing to find."""

from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.datasets import real
from benchmarks.harness import Row
from bidsapp import parcellate
from bidsapp.evaluation.comparison import Half, compare_halves
from bidsapp.evaluation.geometry import Geometry
from bidsapp.images.geometry import geometry_of
from bidsapp.images.nifti import NiftiGrid
from bidsapp.models.core.runs import Run
from bidsapp.reports.verdict import quality
from bidsapp.results.records.tables import Score
from bidsapp.simulate.parcels import noise_field

_N_RUNS = 20


def _volume(sizes: list[int]) -> Geometry:
    grid = NiftiGrid.of_image(
        nib.Nifti1Image(np.zeros((16, 16, 12)), np.diag([*sizes, 1.0])), Path()
    )
    sites = np.arange(grid.n_sites)
    return geometry_of(grid, sites, grid.graph(sites))


def _claims(geometry: Geometry, fwhm: float, n_parcels: int) -> Row:
    wins, coefficients, n_nodes = 0, [], geometry.graph.n_nodes
    for rng in map(np.random.default_rng, range(_N_RUNS)):
        runs = [geometry.smoother(fwhm)(noise_field((n_nodes,), 60, rng, 0.4)) for _ in range(2)]
        runs = [Run.standardised(run).rows() for run in runs]
        labels = [
            parcellate(
                run,
                geometry.graph.matrix(),
                n_parcels=n_parcels,
                t_r=2.0,
                n_jobs=2,
                random_state=rng,
            ).labels
            for run in runs
        ]
        rows = compare_halves(
            "caesar", labels, [Half.of([run], geometry) for run in runs], geometry, 0
        )
        wins += "better than Ward" in " ".join(quality(Score.listed(rows), shares_an_atlas=False))
        coefficients.append([row["local_dcbc"] for row in rows[:2]])
    ours, ward = np.mean(coefficients, axis=0)
    return {"wins claimed": f"{wins} of {_N_RUNS}", "local DCBC": ours, "Ward's": ward}


def verdicts() -> list[Row]:
    """noise with AR(1) 0.4, smoothed by 6 mm"""
    spaces = {
        "3 mm voxels": (_volume([3, 3, 3]), 30),
        "2 × 3 × 5 mm voxels": (_volume([2, 3, 5]), 30),
        "the mesh of rest": (real("rest").geometry, 200),
    }
    return [{"": name} | _claims(geometry, 6, count) for name, (geometry, count) in spaces.items()]
