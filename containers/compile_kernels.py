"""Run the methods once on tiny data, so that the image holds their compiled kernels.

With KERNELS=default, only the default method and atlases are run. Data this small draw many
warnings, which say nothing about the build, so they are shown only if a step fails.
"""

import contextlib
import io
import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from bidsapp import cli, parcellate
from bidsapp.graph.adjacency import lattice
from bidsapp.models.registry import METHODS
from bidsapp.simulate.parcels import parcel_series
from bidsapp.simulate.study import write_study


def fit_arrays(every_method: bool) -> None:
    truth = np.arange(100) // 25
    data = parcel_series(truth, 24, np.random.default_rng(0), 0.5)
    adjacency = lattice((10, 10)).matrix()
    parcellate(data, adjacency, t_r=2.0)
    parcellate(data, adjacency, atlas=truth)
    if not every_method:
        return
    for name, method in METHODS.items():
        parcellate(data, adjacency, name, t_r=2.0)
        if ("preset", "paper") in method.variants:
            parcellate(data, adjacency, name, t_r=2.0, preset="paper", n_sweeps=2, n_chains=2)
    parcellate(data, adjacency, atlas=truth, preset="paper")
    # These take other paths when there are many parcels.
    parcellate(data, adjacency, "vmf-mrf", n_parcels=50)
    many = parcel_series(np.arange(900) // 20, 24, np.random.default_rng(0), 0.7)
    parcellate(many, lattice((45, 20)).matrix(), "gmm-gp", n_parcels=45, n_sweeps=2)


def run_commands(folder: Path) -> None:
    study = write_study(folder / "study", 2, 1, (7, 7, 5), 4)
    for flags in (
        ["participant"],
        ["group", "--group-method", "hierarchical"],
        ["participant", "--atlas", "hierarchical", "--no-glm"],
    ):
        with contextlib.redirect_stderr(io.StringIO()) as log:
            code = cli.main([str(study.derivatives), str(folder / "out"), *flags])
        if code:
            sys.exit(log.getvalue())


if __name__ == "__main__":
    print("Compiling bayesparc's kernels, which takes a few minutes.", flush=True)
    with warnings.catch_warnings(action="ignore"):
        fit_arrays(every_method=os.environ.get("KERNELS") != "default")
    with tempfile.TemporaryDirectory() as name:
        run_commands(Path(name))
