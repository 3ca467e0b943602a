"""What holds for every method."""

import contextlib
import copy
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from sklearn.metrics import adjusted_mutual_info_score as ami

import bidsapp
from bidsapp import parcellate, runtime
from bidsapp.graph.adjacency import from_matrix, lattice
from bidsapp.models.registry import METHODS
from tests.support import is_connected, simulated

every_method = pytest.mark.parametrize("method", METHODS)


@every_method
@pytest.mark.parametrize("n_parcels", [1, 4, 25])
def test_the_requested_number_is_delivered(method, n_parcels):
    data, graph, _ = simulated(n_volumes=18 if method == "gmm-full" else 60)
    fit = parcellate(data, graph.matrix(), method, n_parcels=n_parcels, t_r=2.0)
    np.testing.assert_array_equal(np.unique(fit.labels), np.arange(n_parcels))
    assert fit.timecourses.shape == (n_parcels, data.shape[1])
    assert np.all((fit.stability >= 0) & (fit.stability <= 1))
    assert is_connected(graph, fit.labels) or not METHODS[method].connected


@every_method
def test_workers_change_nothing_and_inputs_are_left_alone(method):
    data, graph, _ = simulated(n_volumes=18 if method == "gmm-full" else 80, signal_share=0.15)
    runs, before = [data[:, :9], data[:, 9:]], data.copy()
    first, second = (parcellate(runs, graph.matrix(), method, t_r=2.0, n_jobs=n) for n in (1, 2))
    np.testing.assert_array_equal(first.labels, second.labels)
    np.testing.assert_array_equal(first.samples, second.samples)
    np.testing.assert_array_equal(data, before)
    assert [course.shape[1] for course in first.timecourses] == [9, data.shape[1] - 9]


class Interruption(Exception):
    pass


class MemoryCheckpoint:
    def __init__(self):
        self.saved, self.n_loads = None, 0

    def load(self):
        self.n_loads += self.saved is not None
        return self.saved

    def save(self, snapshot):
        self.saved = copy.deepcopy(snapshot)
        if snapshot.n_finished in (1, 2, 3):
            raise Interruption


@pytest.mark.parametrize("method", [name for name, one in METHODS.items() if not one.is_baseline])
def test_an_interrupted_fit_resumes_to_the_same_result(method):
    data, graph, _ = simulated(n_volumes=18 if method == "gmm-full" else 50, signal_share=0.15)
    checkpoint, resumed = MemoryCheckpoint(), None
    while resumed is None:
        with runtime.using(checkpoint=checkpoint), contextlib.suppress(Interruption):
            resumed = parcellate(data, graph.matrix(), method, t_r=2.0)
    whole = parcellate(data, graph.matrix(), method, t_r=2.0)
    assert checkpoint.n_loads > 0
    np.testing.assert_array_equal(resumed.labels, whole.labels)
    np.testing.assert_array_equal(resumed.traces["log_posterior"], whole.traces["log_posterior"])


@every_method
@pytest.mark.parametrize("n_parcels", [None, 5])
def test_islands_constant_nodes_and_tiny_graphs(method, n_parcels, rng):
    adjacency = sparse.block_diag(
        [lattice((4, 5)).matrix(), sparse.csr_matrix((1, 1)), lattice((2,)).matrix()]
    )
    data = rng.standard_normal((23, 12))
    data[3] = 7
    fit = parcellate(data, adjacency, method, n_parcels=n_parcels)
    assert np.isfinite(fit.timecourses).all()
    assert n_parcels in (None, fit.n_parcels)
    assert is_connected(from_matrix(adjacency), fit.labels) or not METHODS[method].connected
    assert len(parcellate(data[:2], lattice((2,)).matrix(), method).labels) == 2


def test_fewer_parcels_than_pieces_gives_the_pieces(rng):
    adjacency = sparse.block_diag([lattice((3, 3)).matrix()] * 3)
    with pytest.warns(UserWarning, match="3 separate pieces"):
        fit = parcellate(rng.standard_normal((27, 20)), adjacency, n_parcels=2)
    np.testing.assert_array_equal(fit.labels, np.repeat([0, 1, 2], 9))


def test_units_and_types_do_not_matter():
    data, graph, _ = simulated()
    whole = np.round(100 * data + 5000)
    expected = parcellate(whole, graph.matrix(), t_r=2.0).labels
    for same in (
        whole.astype(np.int16),
        np.asfortranarray(whole * 1e-20),
        whole.astype(np.float32),
    ):
        np.testing.assert_array_equal(parcellate(same, graph.matrix(), t_r=2.0).labels, expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": np.full((9, 5), np.nan)}, "NaN or infinite"),
        ({"data": np.ones((9, 5))}, "constant"),
        ({"data": np.eye(5, 9)}, "transposing"),
        ({"data": [np.eye(9), np.eye(8)]}, r"data\[1\] has 8 nodes"),
        ({"data": []}, "empty"),
        ({"method": "cesar"}, "Choose from caesar"),
        ({"method": "individual"}, "Choose from caesar"),
        ({"n_parcels": 10}, "from 1 to 9"),
        ({"n_parcels": 2.5}, "whole number"),
        ({"n_parcels": 4, "min_parcel_size": 3}, "do not fit"),
        ({"t_r": 2000}, "in seconds"),
        ({"alhpa": 1}, "Its options are alpha"),
        ({"temporal_prior": "none"}, "one of gp, independent"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        parcellate(**{"data": np.eye(9), "adjacency": lattice((3, 3)).matrix(), **change})


def test_the_public_names_exist():
    assert all(getattr(bidsapp, name) for name in bidsapp.__all__)


@pytest.mark.parametrize("method", ["caesar", "ddcrp", "connectivity", "vmf-mrf", "vmf", "gmm-gp"])
@pytest.mark.parametrize("n_parcels", [None, 5])
def test_paper_presets_recover_parcels_without_our_calibration(method, n_parcels, monkeypatch):
    monkeypatch.setattr("bidsapp.models.default.noise.Noise.of", None)
    data, graph, truth = simulated(shape=(10, 10), n_parcels=5, signal_share=0.5)
    fewer = {"ddcrp": {"short_chains": 5}, "connectivity": {"expected_variance": 1.0}}.get(
        method, {}
    )
    fit = parcellate(
        data,
        graph.matrix(),
        method,
        n_parcels=n_parcels,
        t_r=2.0,
        n_chains=3,
        preset="paper",
        **fewer,
    )
    assert ami(truth, fit.labels) > 0.8
    assert n_parcels in (None, fit.n_parcels)
    assert fit.settings["preset"] == "paper"


def test_the_images_script_runs_every_method(monkeypatch):
    methods = set()

    def noting(data, adjacency, method="caesar", **options):
        methods.add(method)
        return parcellate(data, adjacency, method, **options)

    monkeypatch.setattr(bidsapp, "parcellate", noting)
    runpy.run_path(Path(__file__).parents[2] / "containers/compile_kernels.py", run_name="__main__")
    assert methods == set(METHODS)
