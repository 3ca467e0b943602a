"""Plain references and small builders that several test files share."""

import contextlib
import itertools
import json
import os
import re
import shlex
import socket
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats
from scipy.special import softmax

from bidsapp.cli import main
from bidsapp.graph.adjacency import from_edges, lattice
from bidsapp.graph.labels import connected_parts, random_parcels
from bidsapp.images.geometry import geometry_of
from bidsapp.images.nifti import NiftiGrid
from bidsapp.models.links.sampler import labels_of, sweep_links
from bidsapp.simulate.parcels import displaced, noise_field, parcel_series

DATA = Path(os.environ.get("BAYESPARC_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason="set BAYESPARC_TEST_DATA to the real data"
)
COMMAND = [sys.executable, "-m", "bidsapp"]
QUICK = ("--no-split-half", "--no-glm", "--method", "ward", "--n-parcels", "4")
# A square with a tail: cycles of two and of four links, and a leaf.
KITE = from_edges(np.array([0, 1, 2, 3, 3]), np.array([1, 2, 3, 0, 4]), 5)


def partition(labels):
    names = {}
    return tuple(names.setdefault(label, len(names)) for label in labels.tolist())


def exact_link_posterior(graph, log_weight, alpha=1.0):
    """Sum over every choice of links; `log_weight` scores a labelling."""
    choices = [[node, *row.indices] for node, row in enumerate(graph.matrix())]
    prior = Counter()
    for links in map(np.array, itertools.product(*choices)):
        prior[partition(labels_of(links))] += alpha ** np.sum(links == np.arange(len(links)))
    scores = [np.log(weight) + log_weight(np.array(key)) for key, weight in prior.items()]
    return dict(zip(prior, softmax(scores), strict=True))


def link_draws(model, graph, prior, links, labels, n_sweeps=20_000, power=1.0):
    rng, order = np.random.default_rng(1), np.arange(graph.n_nodes)
    for _ in range(n_sweeps):
        sweep_links(model, graph, prior, links, labels, order, rng, power)
        yield labels


def distance_from(exact, draws):
    """Return the total variation between a posterior and the frequencies of drawn partitions."""
    assert max(exact.values()) < 0.7, "the problem is too easy to test a sampler"
    seen = Counter(map(partition, draws))
    return sum(abs(exact.get(key, 0) - seen[key] / seen.total()) for key in {*exact, *seen}) / 2


def simulated(seed=0, shape=(15, 15), n_parcels=10, n_volumes=150, signal_share=0.3):
    rng, graph = np.random.default_rng(seed), lattice(shape)
    truth = random_parcels(graph, n_parcels, rng)
    return parcel_series(truth, n_volumes, rng, signal_share), graph, truth


def is_connected(graph, labels):
    return connected_parts(graph, labels).max() + 1 == len(np.unique(labels))


def one(folder, pattern):
    (path,) = folder.rglob(pattern)
    return path


def values_of(path):
    image = nib.load(path)
    return image.agg_data() if path.suffix == ".gii" else np.asarray(image.dataobj)


def table_of(path):
    return pd.read_csv(path, sep="\t")


def assert_valid_bids(folder):
    validator = Path(sys.executable).with_name("bids-validator-deno")
    printed = subprocess.run([validator, "--json", folder], capture_output=True, text=True).stdout
    report = json.loads(printed)
    assert report["summary"]["totalFiles"] > 3
    assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []


def assert_pybids_finds_each_sidecar(folder):
    from bids import BIDSLayout

    layout = BIDSLayout(folder, validate=False, is_derivative=True)
    files = [
        file
        for file in layout.get()
        if Path(file.path).parent.name in ("func", "anat") and not file.path.endswith(".json")
    ]
    assert files
    for file in files:
        sidecar = Path(file.path).with_name(file.filename.partition(".")[0] + ".json")
        assert dict(layout.get_metadata(file.path)) == json.loads(sidecar.read_text()), file.path


def follow_advice(printed):
    """Run the commands that the last message with any ends in, and return their words."""
    line = re.findall(r": (bayesparc \S+ \S+ participant .*)", printed)[-1]
    commands = [shlex.split(command)[1:] for command in line.split(" && ")]
    for words in commands:
        assert main(words) == 0
    return commands


def snapshot(folder):
    files = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {
        str(name): (folder / name).read_bytes()
        for name in files
        if name.parts[0] not in ("logs", ".bayesparc")
    }


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def daemons():
    """Yield a function that starts a process, and stop them all afterwards."""
    processes = []

    def start(*words, **options):
        processes.append(subprocess.Popen(words, stdin=subprocess.DEVNULL, **options))
        return processes[-1]

    try:
        yield start
    finally:
        for process in reversed(processes):
            process.kill()
            process.wait()


def volume_geometry(shape, sizes=(3, 3, 3)):
    grid = NiftiGrid.of_image(nib.Nifti1Image(np.zeros(shape), np.diag([*sizes, 1.0])), None)
    sites = np.arange(grid.n_sites)
    return geometry_of(grid, sites, grid.graph(sites))


def smooth_study(rng, n_volumes, share, n_participants=1, shape=(24, 24), n_parcels=8):
    """Return a graph, and participants' true labels and data, in noise smooth in space and time."""
    graph = lattice(shape)
    template = random_parcels(graph, n_parcels, np.random.default_rng(0))
    truths = [displaced(graph, template, 2, rng) for _ in range(n_participants)]
    data = [
        parcel_series(
            truth, n_volumes, rng, share, noise=noise_field(shape, n_volumes, rng, 0.3, 0.8)
        )
        for truth in truths
    ]
    return graph, truths, data


def shifted_study(rng, n_volumes, share, n_participants, shift):
    """Return a graph, an atlas, and true labels and data whose boundaries lie off the atlas's."""
    graph, shape = lattice((36, 36)), (36, 36)
    atlas = random_parcels(graph, 12, np.random.default_rng(0))
    truths = [displaced(graph, atlas, shift, rng) for _ in range(n_participants)]
    noises = (noise_field(shape, n_volumes, rng, 0.3, 0.8) for _ in truths)
    data = [
        parcel_series(t, n_volumes, rng, share, noise=n)
        for t, n in zip(truths, noises, strict=True)
    ]
    return graph, atlas, truths, data


def plain_response(onsets, duration, times):
    """Convolve on a fine grid with the double gamma. An event of 0 s has the area of 1 s."""
    fine, lags = np.arange(-40, max(times) + 1, 0.01), np.arange(0, 32, 0.01)
    activity = np.zeros(len(fine))
    for start in np.searchsorted(fine, np.array(onsets) - 1e-6):
        activity[start : start + max(round(100 * duration), 1)] += 1 if duration else 100
    kernel = stats.gamma.pdf(lags, 6) - stats.gamma.pdf(lags, 16) / 6
    return np.interp(times, fine, signal.fftconvolve(activity, kernel / kernel.sum())[: len(fine)])
