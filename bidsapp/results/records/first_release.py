"""What the records and checkpoints of release 0.1.0 leave unsaid."""

from collections.abc import Mapping

from bidsapp.results.records.provenance import Provenance

_LINKS = {"alpha": 1.0, "min_parcel_size": None, "size_softness": 0.0}
_TIMECOURSES = {**_LINKS, "calibrate": True, "sampler": "independent"}
_SHAPE = {"connected": False, "min_parcel_size": None}
_MIXTURE = {
    **_SHAPE, "alpha": None, "spatial_prior": False, "max_parcels": 1000, "start": "mixed",
    "split_merge": "both",
}  # fmt: skip
# That release did not record which settings were defaults. These are its sweeps, chains and
# options, in the order in which its checkpoints' fingerprints list them.
_MODELS: dict[str, tuple[int, int, Mapping[str, object]]] = {
    "caesar": (
        20,
        4,
        _TIMECOURSES | {"temporal_prior": "gp", "length_scale": 3.6, "signal_share": 0.1},
    ),
    "ddcrp": (
        20,
        2,
        _TIMECOURSES
        | dict.fromkeys(("kappa0", "a0", "b0"))
        | {"short_chains": 6, "short_sweeps": 3},
    ),
    "connectivity": (
        10,
        1,
        _LINKS | {"precomputed": False} | dict.fromkeys(("expected_variance", "kappa0", "nu0")),
    ),
    "vmf-mrf": (15, 6, _SHAPE | {"initial_parcels": 20, "beta_s": [2, 4, 6, 8, 10], "beta_l": 1.0}),
    "gmm-gp": (
        30,
        3,
        _MIXTURE
        | {"spatial_prior": True, "length_scale": 4.6, "node_signal": True, "node_noise": True},
    ),
    **dict.fromkeys(("vmf", "gmm-spherical", "gmm-diagonal", "gmm-full"), (30, 2, _MIXTURE)),
    "individual": (10, 2, {"max_shift": 4, "smoothness": 0.5, "atlas_weight": 0.5}),
    "ward": (0, 1, {"min_parcel_size": None}),
    "kmeans": (0, 1, _SHAPE),
}
_OTHER_SETTINGS = (
    *(
        f"cleaning.{name}"
        for name in ("strategy", "confounds", "dummy_scans", "fd_thresh", "smoothing_fwhm")
    ),
    *(
        f"glm.{name}"
        for name in ("contrasts", "seed_regions", "smoothing_fwhm", "posterior_arm", "skip")
    ),
    *("timing", "confound_columns", "split_half"),
)


def _model_defaults(method: object) -> dict[str, object]:
    n_sweeps, n_chains, options = _MODELS.get(str(method), (0, 1, {}))
    return {"n_sweeps": n_sweeps, "n_chains": n_chains, "seed": 0, **options}


def defaulted_settings(settings: Mapping[str, object]) -> list[str]:
    """Name the settings of one of its records that were at their defaults."""
    defaults = _model_defaults(settings.get("method"))
    return [key for key, value in defaults.items() if settings.get(key) == value]


def checkpoint_key(provenance: Provenance) -> list[Mapping[str, object]]:
    """Return the settings and inputs that it would have fingerprinted for the same command."""
    defaults = _model_defaults(provenance.settings["method"])
    filled = {**provenance.settings, **defaults, **provenance.chosen}
    keys = ("group_method", "method", "n_parcels", *defaults, *_OTHER_SETTINGS)
    released = {key: filled[key] for key in keys if key in filled}
    inputs = {
        name: checksum
        for name, checksum in provenance.inputs.items()
        if name not in provenance.later_inputs
    }
    # A choice that it did not offer is added, so that none of its checkpoints fits.
    return [released | provenance.chosen, inputs]
