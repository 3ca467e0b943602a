from dataclasses import replace

import numpy as np
import pytest
from nilearn.datasets import load_fsaverage
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.stats import zscore
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_mutual_info_score as ami

from bidsapp import parcellate
from bidsapp.graph.adjacency import from_faces, lattice
from bidsapp.graph.boundary_moves import ShapePrior, cut_cost
from bidsapp.graph.labels import random_parcels
from bidsapp.images.meshes import find_mesh
from bidsapp.images.structures import Vertices
from bidsapp.models.api import _convergence
from bidsapp.models.core.problem import Estimate
from bidsapp.models.core.runs import Run
from bidsapp.models.default.count import holds_in_new_data
from bidsapp.models.links.chains import LinkChain
from bidsapp.models.noise import student
from bidsapp.models.noise.spatial import SpatialNoise
from bidsapp.models.noise.timecourses import TimecoursePrior
from bidsapp.simulate.parcels import bold_signals, noise_field, parcel_series
from tests.models.references import problem_of, sampler_of
from tests.support import DATA, is_connected, needs_data, one, simulated, values_of


@pytest.mark.parametrize(
    "options",
    [{}, {"calibrate": False}, {"sampler": "population"}, {"temporal_prior": "independent"}],
)
def test_the_papers_simulation(options):
    scores = []
    for seed in range(6):
        data, graph, truth = simulated(seed, n_volumes=450, signal_share=0.1)
        fit = parcellate(data, graph.matrix(), t_r=2.0, **options)
        scores.append(ami(truth, fit.labels))
        assert is_connected(graph, fit.labels)
    assert np.mean(scores) >= 0.95


def test_smooth_autocorrelated_noise_is_not_taken_for_parcels(rng):
    graph = lattice((30, 30))
    truth = random_parcels(graph, 12, rng)
    data = parcel_series(truth, 200, rng, 0.3, noise=noise_field((30, 30), 200, rng, 0.3, 0.8))
    assert ami(truth, parcellate(data, graph.matrix(), t_r=2.0).labels) > 0.95
    assert parcellate(data, graph.matrix(), t_r=2.0, calibrate=False).n_parcels > 24


def test_spikes_are_weighted_down(rng):
    data, graph, truth = simulated(signal_share=0.15)
    data[:, ::10] += 6 * rng.standard_normal((225, 15))
    ward = parcellate(data, graph.matrix(), "ward", n_parcels=10)
    fit = parcellate(data, graph.matrix(), t_r=2.0, n_parcels=10)
    assert ami(truth, fit.labels) > max(0.9, ami(truth, ward.labels) + 0.2)
    assert fit.posterior_sd[:, ::10].mean() > 1.1 * fit.posterior_sd[:, 5::10].mean()


@pytest.mark.parametrize("n_volumes", [200, 1000])
def test_credible_intervals_cover_the_true_time_courses(rng, n_volumes):
    graph, truth = lattice((12, 20)), np.repeat(np.arange(6), 40)
    times = np.sort(rng.choice(int(1.1 * n_volumes), n_volumes, replace=False)) * 1.5
    root = np.linalg.cholesky(TimecoursePrior(0.25, 3.6).covariance(times))
    courses = rng.standard_normal((6, n_volumes)) @ root.T
    courses -= courses.mean(axis=1, keepdims=True)
    data = courses[truth] + np.sqrt(0.75) * rng.standard_normal((240, n_volumes))
    fit = parcellate(data, graph.matrix(), frame_times=times)
    np.testing.assert_array_equal(fit.labels, truth)
    lower, upper = fit.credible_interval(0.95)
    assert 0.92 < np.mean((lower < courses) & (courses < upper)) < 0.98
    assert np.std(fit.posterior_timecourses - courses) < np.std(fit.timecourses - courses)


def test_windows_score_a_long_run_almost_as_the_whole_does(monkeypatch):
    data, _, truth = simulated(n_volumes=1300)
    runs, prior = [Run.standardised(data, np.arange(1300) * 2.0)], TimecoursePrior(0.1, 3.6)
    windowed = student.StudentNoise.assumed(runs, prior).features().parcels(truth).log_likelihood()
    monkeypatch.setattr(student, "LONGEST_WINDOW", 2000)
    whole = student.StudentNoise.assumed(runs, prior).features().parcels(truth).log_likelihood()
    assert windowed != whole
    assert windowed == pytest.approx(whole, rel=0.002)


def test_time_courses_have_no_seams_between_windows(rng):
    truth = np.repeat(np.arange(40), 10)
    data = parcel_series(truth, 1200, rng, 0.1, 0.7)
    fit = parcellate(data, lattice((40, 10)).matrix(), n_parcels=40, t_r=0.7)
    steps = np.abs(np.diff(fit.posterior_timecourses)).mean(axis=0)
    assert steps.max() < 1.6 * steps.mean()


def test_data_past_the_memory_budget_keep_their_slow_features(monkeypatch):
    data, graph, truth = simulated(n_volumes=450, signal_share=0.1)
    monkeypatch.setattr("bidsapp.models.likelihoods.features.working_share", lambda *_: 0.25)
    assert ami(truth, parcellate(data, graph.matrix(), t_r=2.0).labels) > 0.95


@pytest.mark.parametrize("n_parcels", [None, 8])
def test_the_minimum_size_holds(n_parcels):
    data, graph, truth = simulated()
    assert np.bincount(truth).min() < 16
    fit = parcellate(data, graph.matrix(), t_r=2.0, n_parcels=n_parcels, min_parcel_size=16)
    assert np.bincount(fit.labels).min() >= 16
    assert n_parcels in (None, fit.n_parcels)


@pytest.mark.parametrize("seed", range(4))
def test_a_minimum_size_near_the_mean_size_is_reached_against_strong_data(seed):
    data, graph, _ = simulated(seed, n_volumes=300, signal_share=0.9)
    fit = parcellate(data, graph.matrix(), t_r=2.0, n_parcels=10, min_parcel_size=20)
    assert fit.n_parcels == 10
    assert np.bincount(fit.labels).min() >= 20


def test_ten_parcels_in_smooth_noise_are_counted():
    graph, counts = lattice((30, 30)), []
    for rng in map(np.random.default_rng, range(4)):
        noise = noise_field((30, 30), 200, rng, 0.3, 0.8)
        data = parcel_series(random_parcels(graph, 10, rng), 200, rng, 0.1, noise=noise)
        counts.append(parcellate(data, graph.matrix(), t_r=2.0).n_parcels)
    assert all(8 <= count <= 12 for count in counts), counts
    assert (
        parcellate(data, graph.matrix(), t_r=2.0, n_sweeps=300, n_chains=1).n_parcels == counts[-1]
    )
    assert parcellate(data, graph.matrix(), t_r=2.0, granularity=2).n_parcels == 2 * counts[-1]


@pytest.mark.parametrize("shape", [(30, 30), (12, 12, 10)])
def test_structureless_noise_gives_one_parcel_and_a_warning(shape, rng):
    with pytest.warns(UserWarning, match="no parcels beyond"):
        fit = parcellate(noise_field(shape, 150, rng, 0.4, 0.9), lattice(shape).matrix(), t_r=2.0)
    assert fit.n_parcels == 1


@pytest.mark.parametrize("method", ["caesar", "gmm-gp"])
@pytest.mark.parametrize(
    ("t_r", "autocorrelation", "smoothness"), [(0.8, 0.6, 0.8), (2.0, 0.2, 0.5)]
)
def test_intervals_cover_under_smooth_noise(method, t_r, autocorrelation, smoothness, rng):
    rows, columns = np.indices((24, 24)).reshape(2, -1)
    truth, courses = rows // 8 * 3 + columns // 8, np.sqrt(0.3) * bold_signals(9, 300, t_r, rng)
    data = courses[truth] + np.sqrt(0.7) * noise_field(
        (24, 24), 300, rng, autocorrelation, smoothness
    )
    fit = parcellate(data, lattice((24, 24)).matrix(), method, n_parcels=9, t_r=t_r)
    own = courses[[np.bincount(truth[fit.labels == k]).argmax() for k in range(9)]]
    lower, upper = fit.credible_interval()
    assert 0.9 <= np.mean((lower < own) & (own < upper)) <= 0.98


def test_chains_go_on_until_they_converge_and_warn_if_cut_short(rng):
    data, graph, _ = simulated(1, shape=(40, 40), signal_share=0.1)
    problem = problem_of("caesar", data, graph, 5, 2, n_parcels=10)
    model = sampler_of("caesar", replace(problem, most_sweeps=200))[0]
    model.initialise = lambda _, chains: [
        LinkChain.at(graph, random_parcels(graph, 10, rng), rng) for _ in chains
    ]
    assert 5 < len(model.run(None)[0].trace) < 200
    with pytest.warns(ConvergenceWarning, match="Raise n_sweeps"):
        fit = parcellate(data, graph.matrix(), preset="paper", n_sweeps=4, n_chains=2)
    assert fit.settings["fitted"]["converged"] is False


def test_slice_noise_does_not_shape_the_parcels(rng):
    shape, graph = (14, 14, 12), lattice((14, 14, 12))
    truth = random_parcels(graph, 12, rng)
    slices = np.stack([noise_field(shape[:2], 120, rng, 0, 3) for _ in range(12)], axis=1).reshape(
        -1, 120
    )
    data = parcel_series(truth, 120, rng, 0.15) + 0.6 * slices
    fit, ward = (
        parcellate(data, graph.matrix(), method, n_parcels=12, t_r=2.0)
        for method in ("caesar", "ward")
    )
    assert fit.settings["fitted"]["slice_noise"] > 0.3
    assert ami(truth, fit.labels) > ami(truth, ward.labels) + 0.15


def test_noise_that_is_alike_along_all_axes_is_not_taken_for_slice_noise(rng):
    shape, graph = (14, 14, 12), lattice((14, 14, 12))
    noise = noise_field(shape, 80, rng, 0.3, 0.8)
    data = parcel_series(random_parcels(graph, 20, rng), 80, rng, 0.1, noise=noise)
    fit = parcellate(data, graph.matrix(), n_parcels=20, t_r=2.0)
    assert fit.settings["fitted"]["slice_noise"] == 0


@pytest.mark.parametrize("method", ["caesar", "ward"])
@pytest.mark.parametrize("sigma_mm", [1.7, 3.5])
def test_noise_smoothed_across_a_meshs_folds_gives_a_warning(method, sigma_mm, rng):
    mesh = load_fsaverage()["pial"].parts["left"]
    graph, tree = from_faces(mesh.faces, mesh.n_vertices), KDTree(mesh.coordinates)
    weights = tree.sparse_distance_matrix(tree, 3 * sigma_mm, output_type="coo_matrix")
    weights.data = np.exp(-0.5 * (weights.data / sigma_mm) ** 2)
    noise = zscore(weights @ noise_field((graph.n_nodes,), 80, rng, 0.4), axis=1)
    with pytest.warns(UserWarning, match="beyond what smooth noise"):
        parcellate(noise, graph.matrix(), method, t_r=2.0, n_chains=1)
    data = parcel_series(random_parcels(graph, 50, rng), 80, rng, 0.25, noise=noise)
    assert not SpatialNoise.of([Run.standardised(data)], graph).may_be_folds


@pytest.mark.parametrize(("smoothness", "white"), [(0.5, 0), (1.2, 0.5)])
def test_noise_whose_correlation_is_not_gaussian_gives_a_warning(smoothness, white, rng):
    shape, graph = (16, 16, 12), lattice((16, 16, 12))
    noise = noise_field(shape, 120, rng, 0.4, smoothness) + white * noise_field(shape, 120, rng)
    with pytest.warns(UserWarning, match="beyond what smooth noise"):
        parcellate(noise, graph.matrix(), t_r=2.0, n_chains=1)
    data = parcel_series(random_parcels(graph, 10, rng), 120, rng, 0.15, noise=noise)
    assert holds_in_new_data([Run.standardised(data)], graph, 10)


def test_gradual_signals_give_compact_parcels_of_similar_sizes(rng):
    """Without the priors on shape and size, these make ragged sponges and specks."""
    shape, graph = (30, 30), lattice((30, 30))
    strength = np.exp(noise_field(shape, 1, rng, 0, 4))
    data = 0.4 * strength * noise_field(shape, 80, rng, 0, 3) + noise_field(shape, 80, rng, 0, 0.5)
    labels = parcellate(data, graph.matrix(), n_parcels=20).labels
    heads, tails = graph.edges()
    assert np.mean(labels[heads] != labels[tails]) < 0.16
    assert np.bincount(labels).std() < 0.5 * 45


def gradual_data(shape, rng, n_volumes=100):
    """Signals that change smoothly over several scales, in smooth noise."""
    return sum(0.6 * noise_field(shape, n_volumes, rng, 0.4, width) for width in (1, 1, 2.5, 6))


@pytest.mark.parametrize("spread", [0.3, 1])
def test_white_noise_does_not_raise_the_count(spread, rng):
    data, adjacency = zscore(gradual_data((70, 70), rng), axis=1), lattice((70, 70)).matrix()
    noisy = data + spread * rng.standard_normal(data.shape)
    before, after = (parcellate(x, adjacency, "ward", t_r=2.0).n_parcels for x in (data, noisy))
    assert 0.5 * before < after <= 1.3 * before


def test_finer_voxels_keep_the_count(rng):
    data = gradual_data((30, 30, 24), rng, 40)
    finer = np.column_stack(
        [ndimage.zoom(one.reshape(30, 30, 24), 1.5, order=1).ravel() for one in data.T]
    )
    finer += 0.2 * rng.standard_normal(finer.shape)
    before = parcellate(data, lattice((30, 30, 24)).matrix(), "random", t_r=2.0).n_parcels
    after = parcellate(finer, lattice((45, 45, 36)).matrix(), "random", t_r=2.0).n_parcels
    assert 1 / 1.5 <= after / before <= 1.5


@needs_data
def test_white_noise_does_not_raise_the_count_of_a_real_brain(rng):
    rest, mesh = values_of(one(DATA / "rest", "*.gii")), load_fsaverage()["pial"].parts["left"]
    nodes = np.flatnonzero(rest.std(axis=1))
    data, adjacency = (
        zscore(rest[nodes], axis=1),
        from_faces(mesh.faces, 10242).matrix()[nodes][:, nodes],
    )
    first, *others = (
        parcellate(
            data + sd * rng.standard_normal(data.shape), adjacency, "random", t_r=1.4
        ).n_parcels
        for sd in (0, 0.5, 1)
    )
    assert 0.6 * first < min(others) <= max(others) <= 1.3 * first


@needs_data
@pytest.mark.parametrize("step", [1, 2])
def test_the_count_of_short_coarse_and_smooth_data_has_no_jump_with_the_noise(step, rng):
    rest = values_of(one(DATA / "rest", "*.gii"))[:2562, : 120 * step : step]
    mesh = find_mesh(Vertices("L", 2562), "fsaverage4", None)
    nodes = np.flatnonzero(rest.std(axis=1))
    adjacency = from_faces(mesh.faces, 2562).matrix()[nodes][:, nodes]
    data, noise = zscore(rest[nodes], axis=1), rng.standard_normal((len(nodes), 120))
    counts = [
        parcellate(data + sd * noise, adjacency, "random", t_r=1.4 * step).n_parcels
        for sd in np.linspace(0, 1, 11)
    ]
    assert np.max(np.abs(np.diff(np.log(counts)))) < np.log(1.4), counts
    assert max(counts) < 1.5 * min(counts), counts


@pytest.mark.parametrize("shape", [(41, 41), (45, 45, 45)])
def test_a_boundary_costs_the_same_in_any_direction(shape, rng):
    """Planes through the middle of a ball all have one area."""
    offsets = np.argwhere(np.ones(shape)) - shape[0] // 2
    ball = np.flatnonzero(np.linalg.norm(offsets, axis=1) <= shape[0] // 2)
    normals = [np.eye(len(shape))[0], np.ones(len(shape)), *rng.standard_normal((20, len(shape)))]
    prior = ShapePrior.isotropic(lattice(shape, ball))
    costs = np.array([cut_cost(prior, np.int32(offsets[ball] @ normal > 0)) for normal in normals])
    assert max(costs) / min(costs) < 1.18
    # What is left is that of counting a node's face and diagonal neighbours along each normal.
    steps = np.argwhere(np.ones((3,) * len(shape))) - 1
    steps = steps[np.abs(steps).sum(axis=1) <= 2]
    crossed = np.abs(normals @ steps.T).sum(axis=1) / np.linalg.norm(normals, axis=1)
    np.testing.assert_allclose(costs / costs.mean(), crossed / crossed.mean(), atol=0.04)


def test_converged_is_not_said_of_a_fit_that_still_rises(rng, monkeypatch):
    """The default's own starts have nothing left to gain on these data, so these are random."""
    data, graph = gradual_data((24, 24, 16), rng, 60), lattice((24, 24, 16))
    monkeypatch.setattr(
        "bidsapp.models.default.starts.Starts.annealed",
        lambda _, rng: random_parcels(graph, 60, rng),
    )
    for n_sweeps, converged in ((None, False), (300, True)):
        fit = parcellate(data, graph.matrix(), n_parcels=60, n_chains=2, n_sweeps=n_sweeps)
        fitted, trace = fit.settings["fitted"], fit.traces["log_posterior"].mean(axis=0)
        assert (fitted["converged"], fitted["settled"]) == (converged, True)
        assert converged or trace[-1] > trace[-2] > trace[-3]


@pytest.mark.parametrize(("rise", "converged"), [(0, True), (4, False)])
def test_converged_is_not_said_of_a_trace_that_rises_too_slowly_to_matter(rise, converged, rng):
    trace = rise * np.arange(6) + rng.standard_normal((4, 6))
    said = _convergence(Estimate(np.zeros(1000), traces={"log_posterior": trace}), 1000)
    assert (said["converged"], said["settled"]) == (converged, True)
    assert said["rise_per_node"] == pytest.approx(rise / 1000, abs=3e-4)


@pytest.mark.parametrize("side", [6, 8, 12])
@pytest.mark.parametrize("spread", [0.1, 0.5])
def test_a_few_strong_parcels_are_not_taken_for_smooth_noise(side, spread, rng):
    truth = np.tensordot([4, 2, 1], np.indices((side,) * 3) >= side // 2, 1).ravel()
    data = rng.standard_normal((8, 80))[truth] + spread * rng.standard_normal((len(truth), 80))
    fit = parcellate(data, lattice((side,) * 3).matrix(), t_r=2.0)
    np.testing.assert_array_equal(fit.labels, truth)
    assert fit.settings["fitted"]["noise_inflation"] < 2


def test_an_option_without_effect_gives_a_warning():
    data, graph, _ = simulated()
    with pytest.warns(UserWarning, match="signal_share has no effect"):
        fit = parcellate(data, graph.matrix(), signal_share=0.4)
    np.testing.assert_array_equal(fit.samples, parcellate(data, graph.matrix()).samples)


def test_thousands_of_parcels_come_with_a_warning(monkeypatch):
    monkeypatch.setattr("bidsapp.models.default.count._VERY_MANY", 5)
    data, graph, _ = simulated()
    with pytest.warns(UserWarning, match="--parcel-size"):
        parcellate(data, graph.matrix(), t_r=2.0)


@pytest.mark.parametrize("method", ["caesar", "ward"])
def test_a_joint_fit_weighs_people_equally(method, rng):
    rows, columns = np.indices((12, 12)).reshape(2, -1)
    short = [[parcel_series(rows // 6, 40, rng, 0.4)] for _ in range(3)]
    people, adjacency = (
        [[parcel_series(columns // 6, 600, rng, 0.4)], *short],
        lattice((12, 12)).matrix(),
    )
    fit = parcellate(people, adjacency, method, n_parcels=2)
    assert ami(rows // 6, fit.labels) > 0.9
    assert fit.timecourses[1].std() == pytest.approx(np.sqrt(0.4), abs=0.06)
    as_runs = parcellate([run for (run,) in people], adjacency, method, n_parcels=2)
    assert ami(columns // 6, as_runs.labels) > 0.9
