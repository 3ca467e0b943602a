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
    module, name = target.split(":")
    return getattr(import_module(f"bidsapp.models.{module}"), name)


@dataclass(frozen=True)
class Method:
    """One row of the table.

    Attributes
    ----------
    target
        `module:name` of a `Model`, or of a function from `Problem` to `Estimate`.
    components
        For a mixture, `module:name` of its `Components`.
    options
        The dataclass of its options.
    copies
        About how many float32 copies of the data it holds at its peak.
    keeps_amplitudes
        It models how nodes differ in variance, so it should not get z-scored data.
    n_sweeps, most_sweeps
        The default number of sweeps, and the number that chains may go on to while they climb.
    revision
        Raised whenever a change to the model changes its labels; results record it.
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
        """Return the variant that these options choose; the first that fits."""
        for (name, value), changes in self.variants.items():
            if isinstance(options.get(name), str) and options[name] == value:
                return replace(self, **changes)
        return self

    def idle_options(self, given: Mapping[str, Any]) -> dict[str, str]:
        """Say why some options that differ from their defaults change nothing."""
        defaults = {**vars(self.options()), **self.defaults}
        changed, values = {k for k, v in given.items() if v != defaults[k]}, defaults | dict(given)
        reasons = {
            "signal_share": values.get("calibrate") and "it is measured, unless calibrate=false",
            "length_scale": values.get("temporal_prior") == "independent"
            and "temporal_prior is independent",
            "data_weight": values.get("preset") == "paper"
            and "the paper preset has no such weight",
        }
        if values.get("adapt") is False:
            reasons = dict.fromkeys(changed - {"adapt"}, "the atlas is applied unchanged")
        return {name: reason for name, reason in reasons.items() if reason and name in changed}

    @property
    def is_baseline(self) -> bool:
        return self.n_sweeps == 0

    def load(self) -> Callable[[Any], Any]:
        """Import the method, and return its function from a `Problem` to an `Estimate`."""
        target = _load(self.target)
        arguments = [_load(self.components)] if self.components else []
        is_model = isinstance(target, type)
        return (lambda problem: target(problem, *arguments).fit()) if is_model else target


_PAPER = "preset", "paper"
# Resampling needs many particles to choose among, and rounds in which to do it.
_POPULATION = {("sampler", "population"): {"n_sweeps": 50, "n_chains": 16}}


def _published(target: str | None, n_sweeps: int, n_chains: int, **defaults: Any) -> dict:
    changes = {"n_sweeps": n_sweeps, "most_sweeps": 0, "n_chains": n_chains, "defaults": defaults}
    return {_PAPER: changes | ({"target": target} if target else {})}


def _mixture(components: str, of: str, **changes: Any) -> Method:
    method = Method(
        "mixture.model:Mixture",
        f"a Bayesian mixture of {of}",
        "Roege2017",
        MixtureOptions,
        n_sweeps=30,
        n_chains=2,
        connected=False,
        copies=4,
        components=components,
        revision=3,
        variants=_published(None, 100, 1, start="random", spatial_prior=False),
    )
    return replace(method, **changes)


def _baseline(function: str, description: str, reference: str, **more: Any) -> Method:
    return Method(f"baselines.methods:{function}", description, reference, **more)


METHODS = {
    "caesar": Method(
        "default.fit:fit",
        "a distance-dependent Chinese restaurant process with Gaussian-process time courses",
        "Janssen2016",
        CaesarOptions,
        n_sweeps=5,
        most_sweeps=200,
        n_chains=4,
        revision=4,
        variants=_published(
            "ddcrp.published:PublishedCaesar",
            110,
            50,
            calibrate=False,
            sampler="population",
            min_parcel_size=1,
        )
        | _POPULATION,
    ),
    "ddcrp": Method(
        "ddcrp.normal_gamma:fit",
        "a distance-dependent Chinese restaurant process with a Normal-Gamma likelihood",
        "Janssen2015",
        NormalGammaOptions,
        n_sweeps=20,
        most_sweeps=200,
        n_chains=2,
        copies=6,
        revision=4,
        variants=_published(
            "ddcrp.published:PublishedNormalGamma",
            100,
            20,
            calibrate=False,
            short_chains=50,
            short_sweeps=30,
            min_parcel_size=1,
        )
        | _POPULATION,
    ),
    "connectivity": Method(
        "ddcrp.supervoxels:fit_connectivity",
        "a distance-dependent Chinese restaurant process over blocks of the connectivity matrix",
        "Baldassano2015",
        ConnectivityOptions,
        n_sweeps=10,
        copies=6,
        revision=3,
        variants=_published(
            "ddcrp.published:PublishedConnectivity",
            30,
            1,
            alpha=10.0,
            expected_variance=0.01,
            kappa0=1e-4,
            nu0=1.0,
            min_parcel_size=1,
        ),
    ),
    "vmf-mrf": Method(
        "vmf_mrf.model:VmfMrf",
        "graph cuts on a von Mises-Fisher model with a Markov random field prior",
        "Ryali2013",
        VmfMrfOptions,
        n_sweeps=15,
        n_chains=6,
        connected=False,
        copies=5,
        revision=3,
        variants=_published(None, 15, 100, beta_l=1.0),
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
    "atlas.adaptation:fit",
    "the posterior of a von Mises-Fisher mixture under an atlas's spatial prior",
    "Zhi2025",
    AdaptationOptions,
    n_sweeps=10,
    most_sweeps=100,
    variants=_published(None, 10, 2, max_shift=4, smoothness=0.5, atlas_weight=0.5),
    revision=4,
)


def find_method(name: str, adaptation: bool = False) -> Method:
    if adaptation and name == "individual":
        return ADAPTATION
    if not isinstance(name, str) or name not in METHODS:
        raise UsageError(f"There is no method {name!r}. Choose from {', '.join(METHODS)}.")
    return METHODS[name]


def resolve_options(name: str, given: Mapping[str, Any]) -> Any:
    """Check the options given for a method, and return its dataclass with the rest filled in."""
    method = find_method(name, adaptation=True).given(given)
    return checked_options(name, method.options, {**method.defaults, **given})
