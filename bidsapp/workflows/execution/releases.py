"""Deciding whether a stored result or checkpoint is that of the present command.

Defaults change between releases, and settings are added. So two results are compared only by the
settings that a user chose, or that describe the data.
"""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

from bidsapp.bids.outputs.writing import json_bytes

_LINKS = {"alpha": 1.0, "min_parcel_size": None, "size_softness": 0.0}
_TIMECOURSES = {**_LINKS, "calibrate": True, "sampler": "independent"}
_SHAPE = {"connected": False, "min_parcel_size": None}
_MIXTURE = {
    **_SHAPE, "alpha": None, "spatial_prior": False, "max_parcels": 1000, "start": "mixed",
    "split_merge": "both",
}  # fmt: skip
# Release 0.1.0 did not record which settings were defaults. These are its sweeps, chains and
# options, in the order in which its checkpoints' fingerprints list them.
_MODELS_0_1: dict[str, tuple[int, int, dict[str, Any]]] = {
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
_OTHER_SETTINGS_0_1 = (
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


def _model_defaults_0_1(method: str) -> dict[str, Any]:
    n_sweeps, n_chains, options = _MODELS_0_1.get(method, (0, 1, {}))
    return {"n_sweeps": n_sweeps, "n_chains": n_chains, "seed": 0, **options}


def _digest(content: Any) -> str:
    return hashlib.sha256(json_bytes(content)).hexdigest()


@dataclass(frozen=True)
class Provenance:
    """How a result is made.

    Attributes
    ----------
    settings
        Every setting, with defaults filled in.
    defaulted
        The settings that a later release may change, because nobody chose them.
    inputs
        The checksum of every file that shapes the result.
    version, model_revision
        The release, and the `Method.revision` of its model.
    later_inputs
        The inputs that an earlier release may not have read, so that its results cannot list them.
    """

    settings: dict[str, Any]
    defaulted: frozenset[str]
    inputs: dict[str, str]
    version: str
    model_revision: int
    later_inputs: frozenset[str] = frozenset()

    @classmethod
    def of_record(cls, record: dict[str, Any]) -> "Provenance":
        settings, defaulted = record["Settings"], record.get("Defaulted")
        if defaulted is None:
            defaults = _model_defaults_0_1(settings.get("method"))
            defaulted = [key for key, value in defaults.items() if settings.get(key) == value]
        version, revision = record["Summary"].get("version"), record.get("ModelRevision", 1)
        return cls(settings, frozenset(defaulted), record["Inputs"], version, revision)

    def record_fields(self) -> dict[str, Any]:
        return {
            "Settings": self.settings,
            "Defaulted": sorted(self.defaulted),
            "ModelRevision": self.model_revision,
            "Inputs": self.inputs,
        }

    @property
    def chosen(self) -> dict[str, Any]:
        return {key: value for key, value in self.settings.items() if key not in self.defaulted}

    @property
    def _inputs_0_1(self) -> dict[str, str]:
        return {
            name: digest for name, digest in self.inputs.items() if name not in self.later_inputs
        }

    def conflicts(self, stored: "Provenance") -> list[str]:
        """Say how a stored result differs from what this command asks for."""
        changes = [
            f"{key} was {json.dumps(old)} and is now {json.dumps(new)}"
            for key in stored.chosen | self.chosen
            if (old := stored.settings.get(key)) != (new := self.settings.get(key))
        ]
        unread = self.later_inputs - stored.inputs.keys() if stored.version != self.version else ()
        inputs = {name: digest for name, digest in self.inputs.items() if name not in unread}
        names = sorted(inputs.keys() | stored.inputs.keys())
        return changes + [
            f"{name} changed" for name in names if inputs.get(name) != stored.inputs.get(name)
        ]

    def age_note(self, stored: "Provenance") -> str | None:
        """Say if a stored result without conflicts would come out differently today."""
        changed = [
            key for key, value in stored.settings.items() if self.settings.get(key, value) != value
        ]
        differences = [f"an earlier model of {self.settings['method']}"] * (
            stored.model_revision < self.model_revision
        )
        differences += [f"other defaults ({', '.join(changed)})"] * bool(changed)
        if not differences and stored.version == self.version:
            return None
        how = f", with {' and '.join(differences)}" if differences else ""
        return f"It was made by bayesparc {stored.version}{how}. Add --overwrite to make it anew."

    def fingerprints(self) -> dict[int, str]:
        """Return what a checkpoint of this command holds as its fingerprint, by its version."""
        defaults, chosen = _model_defaults_0_1(self.settings["method"]), self.chosen
        keys = ("group_method", "method", "n_parcels", *defaults, *_OTHER_SETTINGS_0_1)
        filled = self.settings | defaults | chosen
        released = {key: filled[key] for key in keys if key in filled}
        # A choice that 0.1.0 did not offer is added, so that no checkpoint of that release fits.
        return {
            1: _digest([released | chosen, self._inputs_0_1]),
            **dict.fromkeys((2, 3), _digest([chosen, self.inputs])),
        }
