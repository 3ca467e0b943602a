"""Run the methods once on tiny data, so that the image holds their compiled kernels.

With KERNELS=default, only the default method and atlases are run.
"""

import os
import tempfile
from pathlib import Path

import numpy as np

from bidsapp import cli, parcellate
from bidsapp.graph.adjacency import lattice
from bidsapp.models.registry import METHODS
from bidsapp.simulate.parcels import parcel_series
from bidsapp.simulate.study import write_study

truth = np.arange(100) // 25
data, adjacency = (
    parcel_series(truth, 24, np.random.default_rng(0), 0.5),
    lattice((10, 10)).matrix(),
)
parcellate(data, adjacency, t_r=2.0)
parcellate(data, adjacency, atlas=truth)
if os.environ.get("KERNELS") != "default":
    for method in METHODS:
        parcellate(data, adjacency, method, t_r=2.0)
    parcellate(data, adjacency, atlas=truth, preset="paper")
    parcellate(data, adjacency, "vmf-mrf", n_parcels=50)
    many = parcel_series(np.arange(900) // 20, 24, np.random.default_rng(0), 0.7)
    parcellate(many, lattice((45, 20)).matrix(), "gmm-gp", n_parcels=45, n_sweeps=2)

with tempfile.TemporaryDirectory() as folder:
    study = write_study(Path(folder, "study"), 2, 1, (7, 7, 5), 4)
    for level in (
        ["participant"],
        ["group", "--group-method", "hierarchical"],
        ["participant", "--atlas", "hierarchical", "--no-glm"],
    ):
        if code := cli.main([str(study.derivatives), f"{folder}/out", *level]):
            raise SystemExit(code)
