"""The command on long runs."""

import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.datasets import data_path
from benchmarks.harness import Row, isolated
from benchmarks.memory import command_cost
from bidsapp.graph.labels import random_parcels
from bidsapp.images.files import open_grid
from bidsapp.images.meshes import find_mesh
from bidsapp.simulate.parcels import noise_field, parcel_series

_N_RUNS, _N_VOLUMES, _T_R = 4, 1200, 0.72
_MOTION = "\t".join(f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz")


def write_long_runs(root: Path) -> Row:
    """Put 400 parcels, in noise smoothed by 4 mm, on the grayordinates of the real CIFTI file."""
    like = next(data_path("cifti").rglob("*.dtseries.nii"))
    grid = open_grid([like]).with_meshes(lambda part: find_mesh(part, "fsLR", None))
    rng, sites = np.random.default_rng(0), np.arange(grid.n_sites)
    truth, smooth = random_parcels(grid.graph(sites), 400, rng), grid.smoother(sites, 4)
    axes = nib.cifti2.SeriesAxis(0, _T_R, _N_VOLUMES), nib.load(like).header.get_axis(1)
    (root / "sub-01/func").mkdir(parents=True)
    for run in range(1, _N_RUNS + 1):
        noise = smooth(noise_field((len(sites),), _N_VOLUMES, rng, 0.3))
        data = parcel_series(truth, _N_VOLUMES, rng, 0.1, _T_R, noise / noise.std())
        stem = root / f"sub-01/func/sub-01_task-rest_run-{run}"
        nib.Cifti2Image(data.T, axes).to_filename(f"{stem}_space-fsLR_den-91k_bold.dtseries.nii")
        motion, path = rng.standard_normal((_N_VOLUMES, 6)), f"{stem}_desc-confounds_timeseries.tsv"
        np.savetxt(path, 0.01 * motion, delimiter="\t", header=_MOTION, comments="")
    return {"data GB": 4 * len(sites) * _N_RUNS * _N_VOLUMES / 2**30}


def long_runs() -> list[Row]:
    """the participant command on four simulated runs of 91,282 grayordinates × 1,200 volumes"""
    data_path("cifti")
    with tempfile.TemporaryDirectory() as folder:
        size, rows = isolated(write_long_runs, Path(folder))["data GB"], []
        for name, flags in (("the default", ()), ("--atlas Yeo17", ("--atlas", "Yeo17"))):
            row = command_cost(Path(folder), *flags)
            rows.append({"": name, "data GB": size, **row, "× data": row["peak GB"] / size})
    return rows
