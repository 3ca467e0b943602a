"""Run inside an image: each method and preset on a study, then each kind of group analysis."""

import sys

import numpy as np

from bidsapp import parcellate
from bidsapp.cli import main
from bidsapp.graph.adjacency import lattice
from bidsapp.models.registry import METHODS


def run(out, level, *flags):
    assert main([sys.argv[1], f"/out/{out}", level, "--outputs", "essential", *flags]) == 0


brief = "--participant-label", "01", "--no-glm", "--n-sweeps", "2", "--n-chains", "2"
for name, method in METHODS.items():
    if name == "gmm-full":
        # It takes fewer features than a scan has volumes.
        parcellate(np.random.default_rng(0).normal(size=(80, 5)), lattice((8, 10)).matrix(), name)
        continue
    run("methods", "participant", "--method", name, *brief)
    if ("preset", "paper") in method.variants:
        run("presets", "participant", "--method", name, "--option", "preset=paper", *brief)

run("groups", "participant", "--posterior-arm")
for name in ("joint", "hierarchical"):
    run("groups", "group", "--group-method", name)
run("groups", "group", "--group-method", "networks", "--n-parcels", "3")
run("groups", "participant", "--atlas", "hierarchical")
run("groups", "group", "--compare", "diagnosis")
print("Every method ran.")
