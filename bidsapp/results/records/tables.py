"""The rows of the small tables that a record keeps for its page.

Each mirrors a TSV of the result, whose columns docs/outputs.md explains. None is a value that
could not be computed, or that the release which made the result did not compute.
"""

from collections.abc import Iterable, Mapping
from typing import Self

import msgspec

from bidsapp.bids.outputs.writing import as_json

# The name of the sum of the parcels that lie in no network.
NO_NETWORK = "in no network"


class Row(msgspec.Struct, frozen=True, omit_defaults=True):
    """One row of a table. Each subclass's fields are its table's columns."""

    @classmethod
    def listed(cls, rows: Iterable[Mapping[str, object]]) -> list[Self]:
        """Check `rows` of plain or numpy values against this type, and drop unknown columns."""
        return [msgspec.convert(as_json(row), cls) for row in rows]

    def value(self, column: str) -> float | None:
        """Return the number in the `column` of this name."""
        return getattr(self, column)

    def interval(self, column: str) -> tuple[float, float] | None:
        """Return the bounds of a `column`'s 95% interval, if the row has them."""
        low = getattr(self, f"{column}_low", None)
        high = getattr(self, f"{column}_high", None)
        if low is None or high is None:
            return None
        return low, high


class Size(Row, frozen=True):
    """The size of a parcel, or of all parcels of one network."""

    name: str | None = None
    area_mm2: float | None = None
    volume_mm3: float | None = None
    share: float | None = None


class GroupSize(Size, frozen=True):
    """The mean of the participants' sizes, its SD, and how well it repeats between their halves."""

    area_mm2_sd: float | None = None
    volume_mm3_sd: float | None = None
    share_sd: float | None = None
    size_icc: float | None = None
    size_icc_low: float | None = None
    size_icc_high: float | None = None


class Convergence(Row, frozen=True):
    """How well a fit's chains agree, and whether their log posterior still rises."""

    n_chains: int
    n_sweeps: int
    between_chain_ami: float | None = None
    rhat_log_posterior: float | None = None
    rhat_n_parcels: float | None = None
    converged: bool | None = None
    settled: bool | None = None
    rise_per_node: float | None = None


class Boundaries(Row, frozen=True):
    """The held-out DCBC of some parcels."""

    n_parcels: float
    dcbc: float | None = None
    dcbc_low: float | None = None
    dcbc_high: float | None = None
    local_dcbc: float | None = None
    local_dcbc_low: float | None = None
    local_dcbc_high: float | None = None


class Score(Boundaries, frozen=True, kw_only=True):
    """The evaluation of the result or of a baseline, as `role` says."""

    parcellation: str
    role: str
    explained_variance: float | None = None
    mean_correlation: float | None = None
    first_component_share: float | None = None
    ami: float | None = None
    nmi: float | None = None
    adjusted_rand: float | None = None
    matched_dice: float | None = None
    smallest_size: int | None = None
    median_size: float | None = None
    largest_size: int | None = None
    dcbc_lead: float | None = None
    dcbc_lead_low: float | None = None
    dcbc_lead_high: float | None = None
    local_dcbc_lead: float | None = None
    local_dcbc_lead_low: float | None = None
    local_dcbc_lead_high: float | None = None
    task_inhomogeneity: float | None = None


class Cluster(Row, frozen=True, kw_only=True):
    """Connected significant nodes of one arm. `x`, `y` and `z` place their peak, in mm."""

    arm: str
    cluster: int
    x: float | None = None
    y: float | None = None
    z: float | None = None
    peak_z: float
    n_nodes: int
    parcel: str | None = None
    network: str | None = None
    network_share: float | None = None
    difference: str | None = None


class Dice(Row, frozen=True):
    """The overlap of two halves' activation maps, with `data_share` of each half's data."""

    contrast: str
    arm: str
    data: str
    data_share: float
    threshold: str
    active_share: float
    dice: float
    chance: float | None = None
    above_chance: bool | None = None


class Prediction(Row, frozen=True):
    """The correlation of an arm's effects in one half with the unsmoothed ones of the other.

    A `contrast` of None is the mean over the task contrasts.
    """

    contrast: str | None
    arm: str
    effect_prediction: float
    n_participants: int | None = None
    effect_prediction_low: float | None = None
    effect_prediction_high: float | None = None
    lead_over_smoothing: float | None = None
    lead_over_smoothing_low: float | None = None
    lead_over_smoothing_high: float | None = None
    lead_over_voxel: float | None = None
    lead_over_voxel_low: float | None = None
    lead_over_voxel_high: float | None = None
    lead_over_shrunk_smoothing: float | None = None
    lead_over_shrunk_smoothing_low: float | None = None
    lead_over_shrunk_smoothing_high: float | None = None


class Versus(Row, frozen=True):
    """The parcel arm against the voxel arm in one `measure`, over the task contrasts."""

    measure: str
    parcel: float
    voxel: float
    difference: float
    difference_low: float | None = None
    difference_high: float | None = None


class PairedDice(Row, frozen=True):
    """A test over participants of an arm's Dice against that of the `reference` arm."""

    contrast: str
    data: str
    threshold: str
    arm: str
    reference: str
    n_participants: int
    dice: float | None = None
    reference_dice: float | None = None
    mean_difference: float | None = None
    t: float | None = None
    p_value: float | None = None
    p_wilcoxon: float | None = None


class Retest(Row, frozen=True):
    """How well one participant's halves agree."""

    parcellation: str
    edges: float | None = None
    sizes: float | None = None
    size_changes: float | None = None
    size_difference: float | None = None


class GroupRetest(Row, frozen=True):
    """The mean ICC of edges and of sizes between the participants' halves.

    `within` and `between` are the shares of nodes with one label within and between people.
    """

    parcellation: str
    n_participants: int
    edge_icc: float | None = None
    size_icc: float | None = None
    within: float | None = None
    between: float | None = None
    edge_icc_low: float | None = None
    edge_icc_high: float | None = None
    size_icc_low: float | None = None
    size_icc_high: float | None = None


class RankedParcel(Row, frozen=True):
    """A parcel's rank by the product of `consistency` and `between_participant_correlation`."""

    name: str
    task_rank: int
    consistency: float | None = None
    between_participant_correlation: float | None = None
    variability: float | None = None


class Motion(Row, frozen=True):
    """How edges correlate with motion over participants. `chance` is the null's median size."""

    n_participants: int
    median_absolute: float
    chance: float
    share_significant: float
    distance_dependence: float | None = None


class Sensitivity(Row, frozen=True):
    """How strong a group's t is by one `unit`: `node`, `atlas` or `individual` parcels."""

    contrast: str
    unit: str
    n_tests: int
    share_strong: float | None = None
    mean_t: float | None = None


class Balance(Row, frozen=True):
    """A group's mean motion or amount of data, and the p of the groups' difference in it."""

    measure: str
    group: str
    mean: float
    p: float | None = None


class Overall(Row, frozen=True):
    """One test of a whole measure. `p_fwe` is corrected over a comparison's measures."""

    measure: str
    p: float
    p_fwe: float
    z: float
    n_values: int


class Estimate(Row, frozen=True, kw_only=True):
    """The columns that a comparison's tests of single measures and of networks share."""

    difference: str | None = None
    effect: float | None = None
    effect_low: float | None = None
    effect_high: float | None = None
    standardised_effect: float | None = None
    t: float | None = None
    p: float
    p_fwe: float | None = None
    p_fdr: float | None = None
    robust_t: float | None = None
    dof: float | None = None
    network: str | None = None
    other_network: str | None = None


class Difference(Estimate, frozen=True, kw_only=True):
    """One tested measure of a comparison."""

    parcel: str
    other_parcel: str | None = None
    task_contrast: str | None = None
    unit: str | None = None


class NetworkPair(Estimate, frozen=True, kw_only=True):
    """The mean edge of two networks, and the pattern of their edges."""

    pattern_p_fwe: float | None = None


class Exchange(Row, frozen=True, kw_only=True):
    """The nodes at which the parcel `loses` gives way to the parcel `gains`."""

    loses: str
    gains: str
    difference: str
    n_nodes: int
    area_mm2: float | None = None
    volume_mm3: float | None = None
    x: float | None = None
    y: float | None = None
    z: float | None = None
    effect: float
    p_fwe: float


class Hub(Row, frozen=True):
    """A parcel, and how many of its edges differ."""

    parcel: str
    network: str
    n_edges: int
