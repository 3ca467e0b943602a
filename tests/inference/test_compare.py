import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import linalg, stats

import bidsapp
from bidsapp.correlations import edges_of
from bidsapp.inference.tangent import SHRINKAGE, embed
from bidsapp.simulate.parcels import noise_field
from tests.support import DATA, needs_data

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
N, NETWORKS = 48, np.repeat(["Default", "Motor", "Visual"], 8)


@pytest.fixture
def people(rng):
    return pd.DataFrame(
        {
            "group": np.repeat(["control", "patient"], [20, 28]),
            "sex": np.tile(["F", "M"], N // 2),
            "age": rng.uniform(20, 60, N),
            "score": rng.normal(0, 1e-3, N),
            "site": np.tile([1, 2, 7], N // 3),
        }
    )


def connectomes(rng, shared):
    """Each network has a signal, which is stronger by `shared` in each person's Default."""
    matrices = []
    for gain in shared:
        signals = rng.standard_normal((3, 100)) * [[0.6 + gain], [0.6], [0.6]]
        matrices.append(np.corrcoef(np.repeat(signals, 8, axis=0) + rng.standard_normal((24, 100))))
    return np.array(matrices)


def quickly(*arguments, **options):
    return bidsapp.compare(*arguments, n_permutations=499, **options)


@pytest.mark.parametrize(
    ("column", "options", "formula", "term"),
    [
        ("group", {"covariates": ["age", "sex"]}, "group + age + sex", "group[T.patient]"),
        ("age", {"covariates": "site", "categorical": "site"}, "age + C(site)", "age"),
        ("group:age", {"covariates": ["age", "sex"]}, "group * age + sex", "group[T.patient]:age"),
        ("group:sex", {}, "group * sex", "group[T.patient]:sex[T.M]"),
        ("age:score", {}, "age * score", "age:score"),
        ("score", {"covariates": "sex:age"}, "score + sex * age", "score"),
        ("sex", {"reference": "male"}, "C(sex, Treatment('M'))", "C(sex, Treatment('M'))[T.F]"),
    ],
)
def test_effects_and_t_values_are_those_of_statsmodels(column, options, formula, term, people, rng):
    values = rng.standard_normal((N, 3)) * [1e-4, 1, 1e4]
    values[3, 1] = np.nan
    table = quickly(values, people, column, **options).table
    for row, y in zip(table.itertuples(), values.T, strict=True):
        model = smf.ols(f"y ~ {formula}", people.assign(y=y))
        fit, robust = model.fit(), model.fit(cov_type="HC2")
        expected = fit.params[term], fit.tvalues[term], robust.tvalues[term], fit.nobs
        assert (row.effect, row.t, row.robust_t, row.n) == pytest.approx(expected, rel=1e-5)
        interval = stats.t.interval(0.95, row.dof, row.effect, robust.bse[term])
        assert (row.ci_low, row.ci_high) == pytest.approx(interval, rel=1e-5)
        assert row.p == pytest.approx(2 * stats.t.sf(abs(row.robust_t), row.dof), rel=1e-4)


def test_what_a_paper_quotes(people, rng):
    values = rng.standard_normal((N, 4)) + people[["age"]].to_numpy() / 10
    values[0, 0] = np.nan
    table, first, second = quickly(values, people, "group").table, values[:20], values[20:]
    np.testing.assert_allclose(table.mean_control, np.nanmean(first, axis=0))
    np.testing.assert_allclose(table.mean_patient, second.mean(axis=0))
    assert table.n_control.tolist() == [19, 20, 20, 20]
    pooled = np.sqrt((19 * first.var(axis=0, ddof=1) + 27 * second.var(axis=0, ddof=1)) / 46)
    np.testing.assert_allclose(table.standardised_effect[1:], (table.effect / pooled)[1:])
    slopes = quickly(values[:, 1:], people, "age").table.standardised_effect
    np.testing.assert_allclose(slopes, np.corrcoef(people.age, values[:, 1:].T)[0, 1:])


def test_a_shift_of_one_network_is_found_in_its_mean_edge(people, rng):
    matrices = connectomes(rng, 0.12 * (people.group == "patient"))
    found = quickly(matrices, people, "group", networks=NETWORKS)
    passing = found.network_pairs.query("p_fwe <= 0.05")
    assert passing[["network", "other_network", "n_edges"]].to_numpy().tolist() == [
        ["Default", "Default", 28]
    ]
    means = np.arctanh(matrices[:, *np.triu_indices(8, 1)]).mean(axis=1)
    assert passing.t.item() == pytest.approx(stats.ttest_ind(means[20:], means[:20])[0], rel=1e-4)
    clustered = quickly(matrices, people, "group")
    assert "clustered into 7, blind" in " ".join(clustered.notes)
    ends = clustered.table.query("network == other_network")
    assert (NETWORKS[ends.parcel] == NETWORKS[ends.other_parcel]).all()
    assert quickly(matrices, people, "sex").table.network.equals(clustered.table.network)
    names = [f"{network}_{number}" for number, network in enumerate(NETWORKS)]
    assert quickly(matrices, people, "group", parcels=names).network_pairs.equals(
        found.network_pairs
    )


def test_edges_that_move_in_opposite_ways_are_found_in_their_pattern(people, rng):
    matrices, shift = connectomes(rng, np.zeros(N)), np.zeros((24, 24))
    shift[8:16, 16:] = 0.03 * np.outer(np.tile([-1, 1], 4), np.tile([-1, 1], 4))
    matrices[20:] += shift + shift.T
    found = quickly(matrices, people, "group", networks=NETWORKS)
    passing = found.network_pairs.query("pattern_p_fwe <= 0.05")
    assert passing[["network", "other_network"]].to_numpy().tolist() == [["Motor", "Visual"]]
    assert found.overall_p <= 0.05 < passing.p_fwe.item()
    assert quickly(matrices, people, "group", networks=NETWORKS, n_jobs=2).table.equals(found.table)


def test_the_tangent_space_is_the_logarithm_at_the_mean(rng):
    matrices = connectomes(rng, np.zeros(5))
    edges = np.array([edges_of(one) for one in matrices]).T
    shrunk = (1 - SHRINKAGE) * matrices + SHRINKAGE * np.eye(24)
    mean = np.eye(24)
    above = np.triu_indices(24, 1)
    mean[above] = mean.T[above] = (1 - SHRINKAGE) * np.tanh(edges.mean(axis=1))
    whitener = linalg.inv(linalg.sqrtm(mean))
    expected = [linalg.logm(whitener @ one @ whitener)[above] for one in shrunk]
    np.testing.assert_allclose(embed(edges, edges.mean(axis=1)).edges.T, expected, atol=1e-5)


def test_parcels_that_people_lack_stop_nothing_and_are_named(people, rng):
    matrices = connectomes(rng, 0.4 * (people.group == "patient"))
    for person, parcel in [*((k, 1 + k % 23) for k in range(N)), *((k, 0) for k in range(12))]:
        matrices[person, parcel] = matrices[person, :, parcel] = np.nan
    found = quickly(
        matrices, people, "group", networks=NETWORKS, parcels=list("abcdefghijklmnopqrstuvwx")
    )
    assert found.overall_p < 0.05
    assert found.n_overall == 23 * 22 // 2
    assert found.table.p.notna().all()
    assert "left out 1 parcels that many people lack: a." in " ".join(found.notes)


@pytest.mark.parametrize(
    ("sizes", "spread", "skewed", "said"),
    [
        ((3, 17), 1, False, "too few people"),
        ((3, 3), 1, False, "no corrected or overall p can fall below about 0.1"),
        ((20, 60), 3, True, "are skewed"),
        ((5, 25), 3, False, None),
        ((20, 60), 1, True, None),
    ],
)
def test_designs_where_no_method_holds_are_warned_of(sizes, spread, skewed, said, rng):
    values = rng.gamma(4 if skewed else 1e4, size=(sum(sizes), 200))
    values[: sizes[0]] *= spread
    found = quickly(values, pd.DataFrame({"group": np.repeat(["a", "b"], sizes)}), "group")
    assert [said in one for one in found.warnings] == [True] * bool(said)


@pytest.mark.parametrize("column", ["group:age", "site", "session", "group:session"])
def test_the_error_rate_holds_beside_main_effects_and_unequal_noise(column, people, rng):
    people = people.assign(session=np.tile(["pre", "post"], N // 2), site=people.site.astype(str))
    if "session" in column:
        people["participant_id"] = np.arange(N) // 2
    others = {"group:age": people.age / 20, "group:session": people.session == "post"}
    effects = np.asarray(
        others.get(column, 0) + 1.0 * (people.group == "patient") * (column != "site")
    )
    lowest = []
    for seed in range(400):
        noise = noise_field((8, 8), N, rng, 0, 0.8).reshape(-1, N) * rng.lognormal(0, 0.3, N)
        options = {"n_permutations": 99, "random_state": seed}
        found = bidsapp.compare((noise + effects).T, people, column, **options)
        lowest.append([found.overall_p, found.table.p_fwe.min()])
    assert np.mean(np.array(lowest) <= 0.05, axis=0) == pytest.approx(0.045, abs=0.03)


def test_numbers_that_pandas_read_as_text_are_numbers(people, rng):
    values = rng.standard_normal((N, 2))
    typed = people.assign(age=[".", "89+", *map(str, people.age[2:])])
    expected = stats.linregress([89, *people.age[2:]], values[1:, 0]).slope
    assert quickly(values, typed, "age").table.effect[0] == pytest.approx(expected)


def test_a_constant_covariate_and_a_copied_scan_are_named(people, rng):
    matrices = connectomes(rng, np.zeros(N))
    matrices[30] = matrices[4]
    with pytest.warns(UserWarning, match="scanner is the same in everyone"):
        found = quickly(matrices, people.assign(scanner="A"), "group", covariates="scanner")
    assert "as one scan under two labels would: 4 and 30." in found.warnings[0]


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"column": "grup"}, "Did you mean 'group'"),
        ({"values": np.zeros((N - 1, 3))}, "for the 48 rows"),
        ({"values": np.full((N, 3, 3), 2.0)}, "no symmetric matrix of correlations"),
        ({"values": np.full((N, 3), np.inf)}, "infinities"),
        ({"values": pd.DataFrame(np.eye(N), list(range(N))[::-1])}, "another order"),
        ({"networks": ["a"]}, "one for each of 3"),
        ({"reference": "sick"}, "reference='sick' is no group"),
        ({"covariates": "group"}, "The covariate group duplicates group"),
        ({"n_permutations": 0}, "at least 1"),
    ],
)
def test_bad_arguments(change, said, people, rng):
    arguments = {"values": rng.standard_normal((N, 3)), "people": people, "column": "group"}
    with pytest.raises(ValueError, match=said):
        bidsapp.compare(**arguments | change)


@pytest.fixture(scope="module")
def twins():
    people = pd.read_csv(DATA / "twins/participants.tsv", sep="\t")[:120]
    with np.load(DATA / "twins/series.npz") as stored:
        matrices = [np.corrcoef(stored[name][::6]) for name in people.participant_id]
    return np.array(matrices), people


@needs_data
def test_sex_is_found_in_real_twins(twins):
    assert quickly(*twins, "sex", family="family_id").overall_p < 0.01


@needs_data
def test_made_up_groups_of_real_families_do_not_differ(twins, rng):
    matrices, people = twins[0][:50], twins[1][:50]
    families, lowest = pd.factorize(people.family_id)[0], []
    for seed in range(400):
        groups = rng.permutation(families.max() + 1)[families] % 2 == 0
        options = {"family": "family_id", "n_permutations": 99, "random_state": seed}
        found = bidsapp.compare(matrices, people.assign(group=groups), "group", **options)
        pairs = found.network_pairs[["p_fwe", "pattern_p_fwe"]].min()
        lowest.append([found.overall_p, *pairs, found.table.p_fwe.min()])
    assert np.mean(np.array(lowest) <= 0.05, axis=0) == pytest.approx(0.045, abs=0.03)
    with pytest.warns(UserWarning, match="add family='family_id'"):
        quickly(matrices, people, "sex")


def test_categorical_may_be_a_generator(people, rng):
    values = rng.standard_normal((N, 3))
    found = quickly(values, people, "site", categorical=(name for name in ["site"]))
    assert found.notes == quickly(values, people, "site", categorical="site").notes
    assert "site was read as groups" in " ".join(found.notes)


def test_references_may_be_an_array(people, rng):
    values, references = rng.standard_normal((N, 3)), ["patient", "M"]
    found = quickly(values, people, "group:sex", reference=np.array(references))
    expected = quickly(values, people, "group:sex", reference=references)
    pd.testing.assert_frame_equal(found.table, expected.table)
