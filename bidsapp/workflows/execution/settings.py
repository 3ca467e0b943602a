"""The settings of a command, as a result's record lists them."""

from dataclasses import asdict, fields
from pathlib import Path

from bidsapp.config import Config, ModelConfig
from bidsapp.images.gifti import with_other_hemisphere
from bidsapp.models.registry import find_method, resolve_options


def model_settings(model: ModelConfig) -> dict[str, object]:
    method = find_method(model.name, adaptation=True).given(model.options)
    settings = {
        "method": model.name,
        "n_parcels": model.n_parcels,
        "n_sweeps": model.n_sweeps or (None if method.most_sweeps else method.n_sweeps),
        "n_chains": model.n_chains or method.n_chains,
        "seed": model.seed,
        **asdict(resolve_options(model.name, model.options)),
    }
    if model.parcel_size:
        settings["parcel_size"] = model.parcel_size
    return settings


def cleaning_settings(config: Config) -> dict[str, object]:
    return {f"cleaning.{key}": value for key, value in asdict(config.cleaning).items()}


def glm_settings(config: Config) -> dict[str, object]:
    return {f"glm.{key}": value for key, value in asdict(config.glm).items()}


def threshold_settings(config: Config) -> dict[str, object]:
    return {f"glm.{key}": getattr(config.glm, key) for key in ("alpha", "two_sided", "correction")}


def output_settings(config: Config) -> dict[str, object]:
    settings: dict[str, object] = {}
    if config.name_by:
        settings["name_by"] = Path(config.name_by).name
    if config.only_essential:
        settings["outputs"] = "essential"
    return settings


def defaulted_settings(config: Config) -> frozenset[str]:
    """Name the settings that a command leaves to their defaults."""
    model = config.model
    names = {one.name for one in fields(find_method(model.name, adaptation=True).options)}
    names |= {name for name in ("n_sweeps", "n_chains") if getattr(model, name) is None}
    for prefix, group in (("cleaning", config.cleaning), ("glm", config.glm)):
        for one in fields(group):
            if getattr(group, one.name) == one.default:
                names.add(f"{prefix}.{one.name}")
    return frozenset(names - model.options.keys())


def given_files(config: Config) -> list[Path]:
    """Return the files of --mask and --mesh."""
    given = [path for path in (config.mask, config.mesh) if path]
    return [path for one in given for path in with_other_hemisphere(one)]
