"""The table of methods. It imports nothing heavy, so the command line can read it at once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

from bidsapp.errors import UsageError
from bidsapp.models.atlas.options import AdaptationOptions
from bidsapp.models.core.options import NoOptions, ShapeOptions, SizeOptions, checked_options
from bidsapp.models.links.options import CaesarOptions, ConnectivityOptions, NormalGammaOptions
from bidsapp.models.mixture.options import MixtureOptions, ProcessOptions
from bidsapp.models.vmf_mrf.options import VmfMrfOptions


def _load(target: str) -> Any:
    """Import `module:name` from `bidsapp.models`."""
    module, name = target.split(":")
    return getattr(import_module(f"bidsapp.models.{module}"), name)


@dataclass(frozen=True)
class Method:
    """One row of the table.

    Attributes
    ----------
    target
        `module:name` of a `Model`, or of a function from `Problem` to `Estimate`.
    description, reference
        How the methods paragraph names it, and the key of the paper that is cited there.
    options
        The dataclass of its options.
    n_sweeps, n_chains
        The default length and number of its chains. A baseline has 0 sweeps.
    connected
        Its parcels are always connected.
    copies
        About how many float32 copies of the data it holds at its peak.
    keeps_amplitudes
        It models how nodes differ in variance, so it should not get z-scored data.
    components
        For a mixture, `module:name` of its `Components`.
    revision
        Raised whenever a change to the model changes its labels; results record it.
    most_sweeps
        Unless the user sets `n_sweeps`, chains go on to this many while their log posterior rises.
    variants
        The fields that change when an option has a value, such as `("preset", "paper")`.
    defaults
        Values of options that replace those of their dataclass.
    """

    target: str
    description: str
    reference: str
    options: type = NoOptions
    n_sweeps: int = 0
    n_chains: int = 1
    connected: bool = True
    copies: float = 3
    keeps_amplitudes: bool = False
    components: str | None = None
    revision: int = 1
    most_sweeps: int = 0
    variants: Mapping[tuple[str, str], dict[str, Any]] = field(default_factory=dict)
    defaults: Mapping[str, Any] = field(default_factory=dict)

    def given(self, options: Mapping[str, Any]) -> "Method":
        """Return the first variant that a user's `options` choose, or else the method itself."""
        for (name, value), changes in self.variants.items():
            # The options are not checked yet, and an array would not compare as one value.
            if isinstance(options.get(name), str) and options[name] == value:
                return replace(self, **changes)
        return self

    def idle_options(self, options: Mapping[str, Any]) -> dict[str, str]:
        """Return by name why some of a user's `options` change nothing, though not the default."""
        defaults = {**vars(self.options()), **self.defaults}
        values = {**defaults, **options}
        changed = {name for name, value in options.items() if value != defaults[name]}
        if values.get("adapt") is False:
            return dict.fromkeys(changed - {"adapt"}, "the atlas is applied unchanged")
        reasons = {}
        if "signal_share" in changed and values.get("calibrate"):
            reasons["signal_share"] = "it is measured, unless calibrate=false"
        if "length_scale" in changed and values.get("temporal_prior") == "independent":
            reasons["length_scale"] = "temporal_prior is independent"
        if "data_weight" in changed and values.get("preset") == "paper":
            reasons["data_weight"] = "the paper preset has no such weight"
        return reasons

    @property
    def is_baseline(self) -> bool:
        return self.n_sweeps == 0

    def load(self) -> Callable[[Any], Any]:
        """Import the method, and return its function from a `Problem` to an `Estimate`."""
        target = _load(self.target)
        if not isinstance(target, type):
            return target
        if self.components is None:
            return lambda problem: target(problem).fit()
        components = _load(self.components)
        return lambda problem: target(problem, components).fit()


# The options and values that choose a variant.
_PAPER = ("preset", "paper")
_POPULATION = ("sampler", "population")
# Resampling needs many particles to choose among, and rounds in which to do it.
_POPULATION_CHAINS = {"n_sweeps": 50, "n_chains": 16}


def _published(
    *, n_sweeps: int, n_chains: int, target: str | None = None, **defaults: Any
) -> dict[str, Any]:
    """Return what a paper's preset changes: the chains, options' `defaults`, maybe the `target`."""
    changes = {"n_sweeps": n_sweeps, "most_sweeps": 0, "n_chains": n_chains, "defaults": defaults}
    if target:
        changes["target"] = target
    return changes


def _mixture(components: str, distributions: str, **changes: Any) -> Method:
    """Return the row of a mixture of `distributions`, with `changes` to the usual fields."""
    paper = _published(n_sweeps=100, n_chains=1, start="random", spatial_prior=False)
    method = Method(
        target="mixture.model:Mixture",
        description=f"a Bayesian mixture of {distributions}",
        reference="Roege2017",
        options=MixtureOptions,
        n_sweeps=30,
        n_chains=2,
        connected=False,
        copies=4,
        components=components,
        revision=3,
        variants={_PAPER: paper},
    )
    return replace(method, **changes)


def _baseline(function: str, description: str, reference: str, **fields: Any) -> Method:
    """Return the row of a `function` in `baselines/methods.py`."""
    return Method(
        target=f"baselines.methods:{function}",
        description=description,
        reference=reference,
        **fields,
    )


METHODS = {
    "caesar": Method(
        target="default.fit:fit",
        description=(
            "a distance-dependent Chinese restaurant process with Gaussian-process time courses"
        ),
        reference="Janssen2016",
        options=CaesarOptions,
        n_sweeps=5,
        most_sweeps=200,
        n_chains=4,
        revision=4,
        variants={
            _PAPER: _published(
                target="ddcrp.published:PublishedCaesar",
                n_sweeps=110,
                n_chains=50,
                calibrate=False,
                sampler="population",
                min_parcel_size=1,
            ),
            _POPULATION: _POPULATION_CHAINS,
        },
    ),
    "ddcrp": Method(
        target="ddcrp.normal_gamma:fit",
        description=(
            "a distance-dependent Chinese restaurant process with a Normal-Gamma likelihood"
        ),
        reference="Janssen2015",
        options=NormalGammaOptions,
        n_sweeps=20,
        most_sweeps=200,
        n_chains=2,
        copies=6,
        revision=4,
        variants={
            _PAPER: _published(
                target="ddcrp.published:PublishedNormalGamma",
                n_sweeps=100,
                n_chains=20,
                calibrate=False,
                short_chains=50,
                short_sweeps=30,
                min_parcel_size=1,
            ),
            _POPULATION: _POPULATION_CHAINS,
        },
    ),
    "connectivity": Method(
        target="ddcrp.supervoxels:fit_connectivity",
        description=(
            "a distance-dependent Chinese restaurant process over blocks of the connectivity matrix"
        ),
        reference="Baldassano2015",
        options=ConnectivityOptions,
        n_sweeps=10,
        copies=6,
        revision=3,
        variants={
            _PAPER: _published(
                target="ddcrp.published:PublishedConnectivity",
                n_sweeps=30,
                n_chains=1,
                alpha=10.0,
                expected_variance=0.01,
                kappa0=1e-4,
                nu0=1.0,
                min_parcel_size=1,
            ),
        },
    ),
    "vmf-mrf": Method(
        target="vmf_mrf.model:VmfMrf",
        description="graph cuts on a von Mises-Fisher model with a Markov random field prior",
        reference="Ryali2013",
        options=VmfMrfOptions,
        n_sweeps=15,
        n_chains=6,
        connected=False,
        copies=5,
        revision=3,
        variants={_PAPER: _published(n_sweeps=15, n_chains=100, beta_l=1.0)},
    ),
    "vmf": _mixture("likelihoods.von_mises_fisher:VmfComponents", "von Mises-Fisher distributions"),
    "gmm-gp": _mixture(
        "mixture.process:ProcessComponents",
        "Gaussian processes",
        options=ProcessOptions,
        reference="Roege2015",
        n_chains=3,
        copies=6,
        keeps_amplitudes=True,
    ),
    "gmm-spherical": _mixture("likelihoods.spherical:SphericalComponents", "spherical Gaussians"),
    "gmm-diagonal": _mixture(
        "likelihoods.normal_gamma:DiagonalComponents", "diagonal Gaussians", copies=5
    ),
    "gmm-full": _mixture(
        "likelihoods.normal_wishart:FullComponents", "full-covariance Gaussians", copies=35
    ),
    "ward": _baseline(
        "ward", "spatially constrained Ward clustering", "Thirion2014", options=SizeOptions
    ),
    "kmeans": _baseline("kmeans", "k-means", "Thirion2014", options=ShapeOptions, connected=False),
    "ncut": _baseline("ncut", "normalised cuts", "Baldassano2015", copies=6),
    "region-growing": _baseline("region_growing", "region growing", "Baldassano2015"),
    "local-similarity": _baseline(
        "local_similarity", "cutting the least similar edges", "Baldassano2015"
    ),
    "random": _baseline("random", "growing parcels from random seeds", "Baldassano2015"),
}
# What `parcellate` and the participant level do when they are given an atlas.
ADAPTATION = Method(
    target="atlas.adaptation:fit",
    description="the posterior of a von Mises-Fisher mixture under an atlas's spatial prior",
    reference="Zhi2025",
    options=AdaptationOptions,
    n_sweeps=10,
    most_sweeps=100,
    revision=4,
    variants={
        _PAPER: _published(n_sweeps=10, n_chains=2, max_shift=4, smoothness=0.5, atlas_weight=0.5)
    },
)


def find_method(name: str, adaptation: bool = False) -> Method:
    """Return the row of the method `name`. With `adaptation`, "individual" names `ADAPTATION`."""
    if adaptation and name == "individual":
        return ADAPTATION
    if not isinstance(name, str) or name not in METHODS:
        raise UsageError(f"There is no method {name!r}. Choose from {', '.join(METHODS)}.")
    return METHODS[name]


def resolve_options(name: str, given: Mapping[str, Any]) -> Any:
    """Check the options `given` for the method `name`, and return its dataclass of all of them."""
    method = find_method(name, adaptation=True).given(given)
    return checked_options(name, method.options, {**method.defaults, **given})
