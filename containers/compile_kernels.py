"""Run every method once on tiny data, so that the image holds its compiled kernels."""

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
for method in METHODS:
    parcellate(data, adjacency, method, t_r=2.0)
parcellate(data, adjacency, atlas=truth)

with tempfile.TemporaryDirectory() as folder:
    study = write_study(Path(folder, "study"), 2, 1, (7, 7, 5), 4)
    for level in ("participant", "group"):
        if code := cli.main([str(study.derivatives), f"{folder}/out", level]):
            raise SystemExit(code)
