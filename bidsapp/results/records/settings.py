"""The settings of a stored result that later steps and pages depend on."""

from collections.abc import Mapping

import msgspec

from bidsapp.config import Cleaning, GlmConfig


class Settings(msgspec.Struct, frozen=True, kw_only=True):
    """A typed view of `Provenance.settings`, which also has every option of the method.

    Attributes
    ----------
    method
        `individual` for an atlas that was given with `--atlas`.
    n_parcels, parcel_size
        The scale that was asked for, if one was: a number of parcels, or their width in mm.
    adapt, preset, calibrate, connected
        Options of the method, if it has them. Ask `adapts` rather than `adapt`.
    group_method
        How a group's atlas was made.
    cleaning
        None for a result that was made from other results.
    glm
        The GLM's settings, with defaults for those that the record lacks.
    stats_model, name_by
        The names of those files, or of a standard atlas.
    compare, covariates, contrasts
        What a comparison tested, what it adjusted for, and its contrasts in words.
    compare_name, family, excluded
        What the user calls a comparison, its column of relatives, and those of --exclude.
    connectome
        `individual` if a comparison took the connectome of each participant's own boundaries.
    """

    method: str
    n_parcels: int | None = None
    parcel_size: float | None = None
    adapt: bool | None = None
    preset: str | None = None
    calibrate: bool = False
    connected: bool = False
    group_method: str | None = None
    cleaning: Cleaning | None = None
    glm: GlmConfig = GlmConfig()
    stats_model: str | None = msgspec.field(default=None, name="glm.model")
    name_by: str | None = None
    compare: str | None = None
    covariates: list[str] = []
    contrasts: list[str] = []
    compare_name: str | None = None
    family: str | None = None
    excluded: list[str] = msgspec.field(default_factory=list, name="exclude")
    connectome: str = "atlas"

    @classmethod
    def of(cls, stored: Mapping[str, object]) -> "Settings":
        """Read flat `stored` settings, in which `cleaning.strategy` is a field of `cleaning`."""
        groups: dict[str, dict[str, object]] = {}
        for key, value in stored.items():
            if "." in key:
                group, name = key.split(".", 1)
                groups.setdefault(group, {})[name] = value
        return msgspec.convert({**stored, **groups}, cls)

    @property
    def has_atlas(self) -> bool:
        """Tell whether the parcels are those of an atlas that participants share."""
        return self.method == "individual"

    @property
    def adapts(self) -> bool:
        """Tell whether that atlas's boundaries were moved to fit each participant."""
        return self.has_atlas and self.adapt is not False
