"""The table of methods. It imports nothing heavy, so the command line can read it at once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from bidsapp.errors import UsageError
from bidsapp.methods.options import Option, choice, count, number, numbers, switch


@dataclass(frozen=True)
class Method:
    """`target` is `module:function`, taking a `Problem` to an `Estimate`.

    `copies` is about how many float32 copies of the data it holds at its peak. With
    `keeps_amplitudes`, it models how nodes differ in variance, so it should not get z-scored data.
    """

    target: str
    description: str
    reference: str
    options: Mapping[str, Option] = field(default_factory=dict)
    n_sweeps: int = 0
    n_chains: int = 1
    connected: bool = True
    copies: float = 3
    keeps_amplitudes: bool = False

    @property
    def is_baseline(self) -> bool:
        return self.n_sweeps == 0

    def load(self) -> Callable[..., Any]:
        module, function = self.target.split(":")
        return getattr(import_module(f"bidsapp.methods.{module}"), function)


_LINKS = {"alpha": number(1.0), "min_parcel_size": count(None), "size_softness": number(0.0, 0)}
_TIME_COURSES = {
    **_LINKS,
    "calibrate": switch(True),
    "sampler": choice("independent", "population"),
}
_SCATTERED = {"connected": switch(False), "min_parcel_size": count(None)}


def _mixture(function: str, likelihood: str, copies: float = 4, **options: Option) -> Method:
    shared = {
        "alpha": number(None),
        "spatial_prior": switch(False),
        "max_parcels": count(1000, 1, 20_000),
        "start": choice("mixed", "kmeans", "random", "ward"),
        "split_merge": choice("both", "sequential", "restricted", "none"),
    }
    return Method(
        f"mixtures:{function}",
        f"a Bayesian mixture of {likelihood}",
        "Roege",
        {**_SCATTERED, **shared, **options},
        n_sweeps=30,
        n_chains=3 if function == "process" else 2,
        connected=False,
        copies=copies,
        keeps_amplitudes=function == "process",
    )


METHODS = {
    "caesar": Method(
        "caesar:fit",
        "a distance-dependent Chinese restaurant process with Gaussian-process time courses",
        "Janssen2016",
        {
            **_TIME_COURSES,
            "temporal_prior": choice("gp", "independent"),
            "length_scale": number(3.6, 0.01, 1000),
            "signal_share": number(0.1, 0.001, 0.999),
        },
        n_sweeps=20,
        n_chains=4,
        copies=2,
    ),
    "ddcrp": Method(
        "ddcrp:fit",
        "a distance-dependent Chinese restaurant process with a Normal-Gamma likelihood",
        "Janssen2015",
        {
            **_TIME_COURSES,
            "kappa0": number(None, 1e-6, 1e6),
            "a0": number(None, 1e-6, 1e6),
            "b0": number(None, 1e-6, 1e6),
            "short_chains": count(6, 1, 10**4),
            "short_sweeps": count(3, 1, 10**4),
        },
        n_sweeps=20,
        n_chains=2,
        copies=5,
    ),
    "connectivity": Method(
        "connectivity:fit",
        "a distance-dependent Chinese restaurant process over blocks of the connectivity matrix",
        "Baldassano2015",
        {
            **_LINKS,
            "precomputed": switch(False),
            "expected_variance": number(None),
            "kappa0": number(None),
            "nu0": number(None),
        },
        n_sweeps=10,
        copies=6,
    ),
    "vmf-mrf": Method(
        "vmf_mrf:fit",
        "graph cuts on a von Mises-Fisher model with a Markov random field prior",
        "Ryali2013",
        {
            **_SCATTERED,
            "initial_parcels": count(20, 1, 1000),
            "beta_s": numbers([2, 4, 6, 8, 10], 0, 1000),
            "beta_l": number(1.0, 0, 1e6),
        },
        n_sweeps=15,
        n_chains=6,
        connected=False,
        copies=5,
    ),
    "vmf": _mixture("vmf", "von Mises-Fisher distributions"),
    "gmm-gp": _mixture(
        "process",
        "Gaussian processes",
        copies=6,
        length_scale=number(4.6, 0.01, 1000),
        spatial_prior=switch(True),
        node_signal=switch(True),
        node_noise=switch(True),
    ),
    "gmm-spherical": _mixture("spherical", "spherical Gaussians"),
    "gmm-diagonal": _mixture("diagonal", "diagonal Gaussians", copies=5),
    "gmm-full": _mixture("full", "full-covariance Gaussians", copies=35),
    "ward": Method(
        "baselines:ward",
        "spatially constrained Ward clustering",
        "Thirion2014",
        {"min_parcel_size": count(None)},
    ),
    "kmeans": Method("baselines:kmeans", "k-means", "Thirion2014", _SCATTERED, connected=False),
    "ncut": Method("baselines:ncut", "normalised cuts", "Baldassano2015", copies=6),
    "region-growing": Method("baselines:region_growing", "region growing", "Baldassano2015"),
    "local-similarity": Method(
        "baselines:local_similarity", "cutting the least similar edges", "Baldassano2015"
    ),
    "random": Method("baselines:random", "growing parcels from random seeds", "Baldassano2015"),
}
# What `parcellate` and the participant level do when they are given an atlas.
ADAPTATION = Method(
    "individual:fit",
    "adapting a group atlas under its parcel covariance",
    "Janssen2015",
    {
        "max_shift": count(4, 1, 50),
        "smoothness": number(0.5, 0, 100),
        "atlas_weight": number(0.5, 0, 100),
    },
    n_sweeps=10,
    n_chains=2,
)


def find_method(name: str, adaptation: bool = False) -> Method:
    if adaptation and name == "individual":
        return ADAPTATION
    if not isinstance(name, str) or name not in METHODS:
        raise UsageError(f"There is no method {name!r}. Choose from {', '.join(METHODS)}.")
    return METHODS[name]


def resolve_options(name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Check the options given for a method, and fill in the rest."""
    known = find_method(name, adaptation=True).options
    for option in given:
        if option not in known:
            offer = f"Its options are {', '.join(known)}." if known else "It has no options."
            raise UsageError(f"{name} has no option {option!r}. {offer}")
    return {key: spec.check(key, given.get(key, spec.default)) for key, spec in known.items()}
