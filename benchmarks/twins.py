"""What comparisons find in a real cohort of twins, and how often they find what is not there."""

import multiprocessing
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from nilearn.mass_univariate import permuted_ols
from threadpoolctl import threadpool_limits

import bidsapp
from benchmarks.datasets import data_path
from benchmarks.harness import Row, isolated, timed
from bidsapp.inference.statistics.designs import Design
from bidsapp.inference.statistics.resampling import draw

_ALPHA, _N_PEOPLE, _N_DRAWS = 0.05, 80, 199
# The series are stored as whole numbers, in this many steps for each SD.
_STEPS = 25


class Twins(NamedTuple):
    people: pd.DataFrame
    correlations: np.ndarray
    networks: list[str]

    def sample(self, n_people: int, rng: np.random.Generator) -> "Twins":
        """Draw whole families until there are `n_people`, or one more."""
        sizes = self.people.family_id.value_counts().sort_index().sample(frac=1, random_state=rng)
        chosen = self.people.family_id.isin(sizes.index[sizes.cumsum() - sizes < n_people])
        return Twins(self.people[chosen], self.correlations[chosen], self.networks)

    def compare(self, column: str, **options: Any) -> bidsapp.Comparison:
        options = {"family": "family_id", "n_permutations": _N_DRAWS} | options
        return bidsapp.compare(
            self.correlations, self.people, column, networks=self.networks, **options
        )


@cache
def load() -> Twins:
    folder = data_path("twins")
    people = pd.read_csv(folder / "participants.tsv", sep="\t")
    with np.load(folder / "series.npz") as stored, np.errstate(invalid="ignore"):
        matrices = [np.corrcoef(stored[name] / _STEPS) for name in people.participant_id]
    networks = pd.read_csv(folder / "parcels.tsv", sep="\t").network
    return Twins(people, np.array(matrices, np.float32), list(networks))


def _start_worker() -> None:
    warnings.simplefilter("ignore")
    threadpool_limits(1)


def shares(function: Callable[[Any], Row], cases: Iterable[object]) -> Row:
    """Run the cases on two cores, and return how often each flag of their rows was set."""
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), _start_worker) as pool:
        return pd.DataFrame(pool.map(function, cases, chunksize=5)).mean().to_dict()


def _steps(found: bidsapp.Comparison) -> Row:
    assert found.network_pairs is not None
    return {
        "overall": found.overall_p <= _ALPHA,
        "a pair's pattern": found.network_pairs.pattern_p_fwe.min() <= _ALPHA,
        "a pair's mean": found.network_pairs.p_fwe.min() <= _ALPHA,
        "an edge": found.table.p_fwe.min() <= _ALPHA,
    }


def _spectral(matrix: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values) @ vectors.T


def _usual_p(sample: Twins, column: str, shrinkage: float, rng: np.random.Generator) -> float:
    """Test the sum of squared correlations in the tangent space, by shuffling whole families."""
    identity = np.eye(len(sample.networks))
    shrunk = (1 - shrinkage) * np.nan_to_num(sample.correlations) * (1 - identity) + identity
    log_mean = np.mean([_spectral(one, np.log) for one in shrunk], axis=0)
    whitener = _spectral(log_mean, lambda values: np.exp(-values / 2))
    above = np.triu_indices(len(identity), 1)
    edges = np.array([_spectral(whitener @ one @ whitener, np.log)[above] for one in shrunk])
    edges = (edges - edges.mean(axis=0)) / edges.std(axis=0)
    tested = pd.get_dummies(sample.people[[column]], drop_first=True).to_numpy(float)[:, 0]
    design = Design(
        np.c_[np.ones(len(tested)), tested], np.eye(1, 2, 1), sample.people.family_id.to_numpy()
    )
    orders = draw(design, 5 * _N_DRAWS, int(rng.integers(2**31))).orders
    drawn = np.vstack([tested, tested[orders]]) - tested.mean()
    sums = np.sum(drawn @ (edges @ edges.T) * drawn, axis=1)
    return float(np.mean(sums >= sums[0]))


def _found(case: tuple[str, int]) -> Row:
    column, seed = case
    rng = np.random.default_rng(seed)
    sample = load().sample(_N_PEOPLE, rng)
    row = _steps(sample.compare(column, random_state=seed))
    for shrinkage in (0.2, 0.5):
        row[f"usual test, shrunk by {shrinkage}"] = (
            _usual_p(sample, column, shrinkage, rng) <= _ALPHA
        )
    return row


def twins_power() -> list[Row]:
    """The share of 100 samples of 80 twins in which each step finds a real effect"""
    load()
    return [
        {"": column} | shares(_found, [(column, seed) for seed in range(100)])
        for column in ("sex", "age")
    ]


def _erred(seed: int) -> Row:
    rng = np.random.default_rng(seed)
    sample = load().sample(_N_PEOPLE // 2, rng)
    families = pd.factorize(sample.people.family_id)[0]
    groups = np.array(["a", "b"])[rng.permutation(families.max() + 1) % 2]
    sample = sample._replace(people=sample.people.assign(group=groups[families]))
    return _steps(sample.compare("group", random_state=seed))


def twins_errors() -> list[Row]:
    """The share of 1,000 samples of 40 twins in which made-up groups of whole families differ"""
    load()
    return [shares(_erred, range(1000))]


def _seconds(name: str) -> Row:
    twins = load()
    if name == "bayesparc":
        return {
            "seconds": timed(twins.compare, "age", covariates="sex", n_permutations=5000, n_jobs=2)[
                0
            ]
        }
    above = np.triu_indices(len(twins.networks), 1)
    edges = np.nan_to_num(np.arctanh(twins.correlations[:, *above]))
    age, sex = twins.people[["age"]].to_numpy(float), (twins.people[["sex"]] == "F").to_numpy(float)
    settings = {"confounding_vars": sex, "n_perm": 500, "n_jobs": 1, "random_state": 0}
    return {"seconds": 10 * timed(permuted_ols, age, edges, **settings)[0]}


def comparison() -> list[Row]:
    """All three steps, with 5,000 draws, on 289 twins × 35,778 edges, with a covariate"""
    load()
    rows = {name: isolated(_seconds, name) for name in ("nilearn, 10 × 500", "bayesparc")}
    peer = rows["nilearn, 10 × 500"]["seconds"]
    return [{"": name, "× nilearn": row["seconds"] / peer} | row for name, row in rows.items()]
