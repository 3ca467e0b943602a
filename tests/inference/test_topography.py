import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bidsapp import parcellate
from bidsapp.graph.adjacency import lattice
from bidsapp.graph.labels import random_parcels
from bidsapp.inference.people.questions import Request, ask
from bidsapp.inference.topography import compare_topography
from bidsapp.simulate.parcels import displaced, noise_field, parcel_series


def groups_of(*sizes, covariates=(), **columns):
    group = pd.Categorical(np.repeat(list("abc")[: len(sizes)], sizes))
    people = pd.DataFrame({"group": group, **columns})
    return ask(people, Request(["group"], [[name] for name in covariates]))


@pytest.mark.parametrize("sizes", [(8, 14), (7, 9, 6)])
def test_z_is_the_root_of_pearsons_chi_square(sizes, rng):
    labels, group = rng.integers(0, 2, (30, 22)), np.repeat(range(len(sizes)), sizes)
    labels[0], labels[1] = 1, np.arange(22) < 2
    found = compare_topography(labels, groups_of(*sizes), 99, 0)
    tables = (pd.crosstab(group, row) for row in labels[2:])
    squares = [stats.chi2_contingency(table, correction=False).statistic for table in tables]
    np.testing.assert_allclose(found.z[2:] ** 2, np.array(squares) * 21 / 22, atol=1e-4)
    assert np.isnan(found.p_fwe[:2]).all()


def test_one_nodes_p_is_fishers_exact_one():
    labels = np.array([[0] * 6 + [4] * 2 + [4] * 7 + [0]])
    found = compare_topography(labels, groups_of(8, 8), 40000, 0)
    assert found.p_fwe[0] == pytest.approx(stats.fisher_exact([[6, 2], [1, 7]]).pvalue, abs=0.004)
    assert (found.loses[0], found.gains[0], found.effect[0]) == pytest.approx((0, 4, 5 / 8))


def test_people_without_data_at_a_node_are_in_no_parcel():
    labels = np.array([[0] * 8 + [0] * 3 + [-1] * 5, [-1] * 3 + [1] * 5 + [2] * 8, [-1] * 16])
    found = compare_topography(labels, groups_of(8, 8), 999, 0)
    assert (found.p_fwe <= 0.05).tolist() == [False, True, False]
    assert (found.loses[1], found.gains[1]) == (1, 2)
    assert compare_topography(labels[:1], groups_of(8, 8), 999, 0) is None


def test_two_sessions_are_compared_within_people(rng):
    first = rng.integers(0, 3, (40, 14))
    second = np.where(np.arange(40)[:, None] == 7, 3, first)
    session = pd.Categorical(np.repeat(["1", "2"], 14))
    people = pd.DataFrame({"session": session}, np.tile(np.arange(14).astype(str), 2))
    found = compare_topography(np.c_[first, second], ask(people, Request(["session"])), 999, 0)
    assert np.flatnonzero(found.p_fwe <= 0.05).tolist() == [7]
    assert (found.gains[7], found.effect[7]) == pytest.approx((3, 1))


@pytest.mark.parametrize("sizes", [(12, 12), (5, 25)])
def test_made_up_groups_differ_no_more_often_than_alpha(sizes, rng):
    graph = lattice((16, 16))
    atlas = random_parcels(graph, 6, rng)
    everyone = np.column_stack([displaced(graph, atlas, 3, rng) for _ in range(200)])
    errors = []
    for seed in range(400):
        age = rng.gamma(2, size=sum(sizes)) + np.repeat([0, 1], sizes)
        question = groups_of(*sizes, covariates=["age"], age=age)
        labels = everyone[:, rng.choice(200, sum(sizes), replace=False)]
        found = compare_topography(labels, question, 199, seed)
        errors.append([np.nanmin(found.p_fwe) <= 0.05, found.overall.p[0] <= 0.05])
    assert all(0.02 <= rate <= 0.07 for rate in np.mean(errors, axis=0)), np.mean(errors, axis=0)


def test_a_shift_of_two_voxels_is_found_where_it_is(rng):
    shape, (rows, columns) = (24, 24), np.indices((24, 24)).reshape(2, -1)

    def networks(shift):
        block = (abs(rows - 11.5) < 5) & (abs(columns - 10.5 - shift) < 5)
        return np.where(block, 2, rows // 12)

    labels = []
    for shift in np.repeat([0, 2], 12):
        noise = noise_field(shape, 120, rng, 0.3, 0.8)
        data = parcel_series(networks(shift), 120, rng, 0.12, noise=noise)
        labels.append(parcellate(data, lattice(shape).matrix(), atlas=networks(0), t_r=2.0).labels)
    found = compare_topography(np.transpose(labels), groups_of(12, 12), 999, 0)
    moved, passes = networks(0) != networks(2), found.p_fwe <= 0.05
    assert passes[moved].mean() >= 0.7
    assert not passes[~moved].any()
    assert found.overall.p[0] <= 0.01
    np.testing.assert_array_equal(found.loses[passes], networks(0)[passes])
    np.testing.assert_array_equal(found.gains[passes], networks(2)[passes])
