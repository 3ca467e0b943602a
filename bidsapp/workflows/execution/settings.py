"""The settings of a command, as a result's record lists them."""

from dataclasses import asdict, fields
from pathlib import Path

from bidsapp.config import Config, ModelConfig
from bidsapp.images.gifti import with_other_hemisphere
from bidsapp.models.registry import find_method, resolve_options


def model_settings(model: ModelConfig) -> dict[str, object]:
    """Return the method, sizes and options of a `model`, with defaults filled in."""
    method = find_method(model.name, adaptation=True).given(model.options)
    # Chains that go on while their log posterior rises have no fixed number of sweeps.
    default_sweeps = None if method.most_sweeps else method.n_sweeps
    settings = {
        "method": model.name,
        "n_parcels": model.n_parcels,
        "n_sweeps": model.n_sweeps or default_sweeps,
        "n_chains": model.n_chains or method.n_chains,
        "seed": model.seed,
        **asdict(resolve_options(model.name, model.options)),
    }
    if model.parcel_size:
        settings["parcel_size"] = model.parcel_size
    return settings


def cleaning_settings(config: Config) -> dict[str, object]:
    """Return all settings of cleaning, under keys such as `cleaning.strategy`."""
    return {f"cleaning.{key}": value for key, value in asdict(config.cleaning).items()}


def glm_settings(config: Config) -> dict[str, object]:
    """Return all settings of the GLM, under keys such as `glm.alpha`."""
    return {f"glm.{key}": value for key, value in asdict(config.glm).items()}


def threshold_settings(config: Config) -> dict[str, object]:
    """Return only those of `glm_settings` that say how maps are thresholded."""
    return {f"glm.{key}": getattr(config.glm, key) for key in ("alpha", "two_sided", "correction")}


def output_settings(config: Config) -> dict[str, object]:
    """Return --name-by and --outputs, where they are not at their defaults."""
    settings: dict[str, object] = {}
    if config.name_by:
        settings["name_by"] = Path(config.name_by).name
    if config.only_essential:
        settings["outputs"] = "essential"
    return settings


def defaulted_settings(config: Config) -> frozenset[str]:
    """Name the settings that a command leaves to their defaults."""
    model = config.model
    method = find_method(model.name, adaptation=True)
    names = {option.name for option in fields(method.options)}
    if model.n_sweeps is None:
        names.add("n_sweeps")
    if model.n_chains is None:
        names.add("n_chains")
    for prefix, group in (("cleaning", config.cleaning), ("glm", config.glm)):
        for setting in fields(group):
            if getattr(group, setting.name) == setting.default:
                names.add(f"{prefix}.{setting.name}")
    # An option that was given counts as chosen, even at its default value.
    return frozenset(names - model.options.keys())


def given_files(config: Config) -> list[Path]:
    """Return the files of --mask and --mesh, each with that of any other hemisphere."""
    files: list[Path] = []
    for path in (config.mask, config.mesh):
        if path:
            files += with_other_hemisphere(path)
    return files
