"""What the records and checkpoints of release 0.1.0 leave unsaid."""

from collections.abc import Mapping
from typing import NamedTuple

from bidsapp.results.records.provenance import Provenance


class _Defaults(NamedTuple):
    """A method's defaults in that release, which did not record which settings were defaults.

    The `options` are in the order in which its checkpoints' fingerprints list them.
    """

    n_sweeps: int
    n_chains: int
    options: Mapping[str, object]


_LINKS = {"alpha": 1.0, "min_parcel_size": None, "size_softness": 0.0}
_TIMECOURSES = {**_LINKS, "calibrate": True, "sampler": "independent"}
_SHAPE = {"connected": False, "min_parcel_size": None}
_MIXTURE = {
    **_SHAPE,
    "alpha": None,
    "spatial_prior": False,
    "max_parcels": 1000,
    "start": "mixed",
    "split_merge": "both",
}
_PLAIN_MIXTURE = _Defaults(n_sweeps=30, n_chains=2, options=_MIXTURE)
_MODELS = {
    "caesar": _Defaults(
        n_sweeps=20,
        n_chains=4,
        options={**_TIMECOURSES, "temporal_prior": "gp", "length_scale": 3.6, "signal_share": 0.1},
    ),
    "ddcrp": _Defaults(
        n_sweeps=20,
        n_chains=2,
        options={
            **_TIMECOURSES,
            "kappa0": None,
            "a0": None,
            "b0": None,
            "short_chains": 6,
            "short_sweeps": 3,
        },
    ),
    "connectivity": _Defaults(
        n_sweeps=10,
        n_chains=1,
        options={
            **_LINKS,
            "precomputed": False,
            "expected_variance": None,
            "kappa0": None,
            "nu0": None,
        },
    ),
    "vmf-mrf": _Defaults(
        n_sweeps=15,
        n_chains=6,
        options={**_SHAPE, "initial_parcels": 20, "beta_s": [2, 4, 6, 8, 10], "beta_l": 1.0},
    ),
    "gmm-gp": _Defaults(
        n_sweeps=30,
        n_chains=3,
        options={
            **_MIXTURE,
            "spatial_prior": True,
            "length_scale": 4.6,
            "node_signal": True,
            "node_noise": True,
        },
    ),
    "vmf": _PLAIN_MIXTURE,
    "gmm-spherical": _PLAIN_MIXTURE,
    "gmm-diagonal": _PLAIN_MIXTURE,
    "gmm-full": _PLAIN_MIXTURE,
    "individual": _Defaults(
        n_sweeps=10, n_chains=2, options={"max_shift": 4, "smoothness": 0.5, "atlas_weight": 0.5}
    ),
    "ward": _Defaults(n_sweeps=0, n_chains=1, options={"min_parcel_size": None}),
    "kmeans": _Defaults(n_sweeps=0, n_chains=1, options=_SHAPE),
}
_ANY_OTHER_MODEL = _Defaults(n_sweeps=0, n_chains=1, options={})
# Its fingerprints list these after the model's settings, in this order.
_OTHER_SETTINGS = (
    "cleaning.strategy",
    "cleaning.confounds",
    "cleaning.dummy_scans",
    "cleaning.fd_thresh",
    "cleaning.smoothing_fwhm",
    "glm.contrasts",
    "glm.seed_regions",
    "glm.smoothing_fwhm",
    "glm.posterior_arm",
    "glm.skip",
    "timing",
    "confound_columns",
    "split_half",
)


def _model_defaults(method: object) -> dict[str, object]:
    model = _MODELS.get(str(method), _ANY_OTHER_MODEL)
    return {"n_sweeps": model.n_sweeps, "n_chains": model.n_chains, "seed": 0, **model.options}


def defaulted_settings(settings: Mapping[str, object]) -> list[str]:
    """Name the `settings` of one of its records that were at their defaults."""
    defaults = _model_defaults(settings.get("method"))
    return [key for key, value in defaults.items() if settings.get(key) == value]


def checkpoint_key(provenance: Provenance) -> list[Mapping[str, object]]:
    """Return the settings and inputs that it fingerprinted for the command of a `provenance`."""
    defaults = _model_defaults(provenance.settings["method"])
    # Its defaults replace this release's, except where the user chose a value.
    settings = {**provenance.settings, **defaults, **provenance.chosen}
    keys = ("group_method", "method", "n_parcels", *defaults, *_OTHER_SETTINGS)
    released = {key: settings[key] for key in keys if key in settings}
    inputs = {
        name: checksum
        for name, checksum in provenance.inputs.items()
        if name not in provenance.later_inputs
    }
    # A choice that it did not offer is added, so that none of its checkpoints fits.
    return [released | provenance.chosen, inputs]
