"""What each kind of result found, and which of its files holds what.

Files are named by their path in the output folder. An image is a list of them: one file, or one
for each hemisphere. A default stands for a step that did not run.
"""

from msgspec import Struct

from bidsapp.bids.spaces import Space
from bidsapp.results.records import tables
from bidsapp.results.records.identity import Identity


class Parcels(Struct, frozen=True, kw_only=True):
    """The parcels themselves.

    Attributes
    ----------
    kind
        `volume`, `surface` or `cifti`.
    dseg
        The image of their labels.
    n_nodes, n_parcels
        The nodes that were analysed, and the parcels that have any.
    sizes
        The smallest, median and largest number of nodes in a parcel.
    stability
        The mean over nodes of how well the samples agree on them, from 0 to 1.
    networks
        Sizes in millimetres, if there are few enough parcels or networks to list.
    """

    kind: str
    dseg: list[str]
    n_nodes: int
    n_parcels: int
    sizes: list[float]
    stability: float | None
    networks: list[tables.Size] = []


class Fit(Struct, frozen=True, kw_only=True):
    """How the parcels were fitted.

    Attributes
    ----------
    n_samples
        The number of labellings that the parcels sum up.
    convergence
        One row, or none for a method without chains.
    fitted
        Whatever values a method takes from the data, by name.
    """

    n_samples: int
    convergence: list[tables.Convergence] = []
    fitted: dict[str, object] = {}

    def number(self, name: str) -> float | None:
        """Return a fitted number, if the method has one of this `name`."""
        value = self.fitted.get(name)
        if isinstance(value, int | float):
            return value
        return None


class HeldOut(Struct, frozen=True, kw_only=True):
    """Scores of each half's parcels in the other half.

    Attributes
    ----------
    split
        What the data were split by: `runs`, `time` or `participants`.
    evaluation
        The result's row, and then the baselines'.
    scales
        Scores at other numbers of parcels, where the number was inferred.
    """

    split: str | None = None
    evaluation: list[tables.Score] = []
    scales: list[tables.Boundaries] = []


class Reliability(Struct, frozen=True, kw_only=True):
    """How well the GLM's maps repeat between halves. Only a group has `paired` tests."""

    dice: list[tables.Dice] = []
    prediction: list[tables.Prediction] = []
    paired: list[tables.PairedDice] = []
    versus: list[tables.Versus] = []


class ArmMaps(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One contrast in one arm. An image that was not written is an empty list.

    Attributes
    ----------
    threshold, n_active
        The threshold on z, and the number of nodes past it.
    n_opposite
        The nodes that would pass a one-sided test of the other direction.
    z, zfwe, zfdr
        Images of z: everywhere, past the family-wise threshold, and past that of the false
        discovery rate.
    effect, percent
        Images of the effect: in SDs of the cleaned signal, and in percent signal change.
    pair
        Where several pairs of groups are compared, an image of the pair that differs most.
    """

    threshold: float | None
    n_active: int
    n_opposite: int = 0
    z: list[str] = []
    zfwe: list[str] = []
    zfdr: list[str] = []
    effect: list[str] = []
    percent: list[str] = []
    pair: list[str] = []


class ContrastMaps(Struct, frozen=True, kw_only=True):
    """One contrast in every arm.

    Attributes
    ----------
    expression
        The contrast as the sidecars spell it.
    arms
        Its maps by the arm's name.
    clusters, n_clusters
        The first few of the leading arm's clusters, and their number; None if none were sought.
    """

    expression: str
    arms: dict[str, ArmMaps]
    clusters: list[tables.Cluster] | None = None
    n_clusters: int | None = None


class Run(Struct, frozen=True, kw_only=True, rename="pascal"):
    """One run as it was cleaned. The sidecars repeat these fields, hence their BIDS spelling.

    Attributes
    ----------
    volumes, dropped_volumes
        The number that were acquired, and those of them that were not used.
    repetition_time, start_time
        In seconds.
    bold, timeseries
        The input, and the result's file of its parcel means.
    mean_framewise_displacement
        In mm; None if it is not known.
    """

    confounds: list[str]
    dummy_scans: int
    dropped_volumes: list[int]
    degrees_of_freedom: int | None = None
    repetition_time: float
    start_time: float
    bold: str
    volumes: int
    timeseries: str
    mean_framewise_displacement: float | None = None

    @property
    def name(self) -> str:
        """Return the name of the BOLD file, without its folders."""
        return self.bold.rpartition("/")[2]


class Halves(Struct, frozen=True, kw_only=True):
    """Each half's fit under an atlas.

    Attributes
    ----------
    parcels
        An image of two maps, whose labels are rows of the dseg's table from 1.
    shares : 2 × n_parcels
        Each parcel's share of the whole, in each half.
    own, atlas, individual
        Files of the connectomes of the first half above the diagonal, and of the second below it.
        The kinds are those of `ParticipantSummary.connectome`.
    """

    parcels: list[str]
    shares: list[list[float]]
    own: str
    atlas: str
    individual: str | None = None


class Summary(Struct, frozen=True, kw_only=True):
    """What every result has.

    Attributes
    ----------
    glm
        Maps by the label of their contrast.
    figures
        Files by the name that the page's template knows them by.
    warnings
        Those of the notes that a reader must see before trusting the result.
    """

    glm: dict[str, ContrastMaps] = {}
    figures: dict[str, str] = {}
    warnings: list[str] = []
    atlas_title: str | None = None


class ParcellationSummary(Summary, frozen=True, kw_only=True):
    """What a participant's parcels and a group's atlas both have."""

    parcels: Parcels
    fit: Fit
    held_out: HeldOut = HeldOut()
    reliability: Reliability = Reliability()
    space: Space
    meshes: list[str]


class ParticipantSummary(ParcellationSummary, frozen=True, kw_only=True):
    """One participant's parcels, and what was measured in them.

    Attributes
    ----------
    identity
        What must agree with other participants' results before they are pooled.
    ensemble
        The image of the samples.
    connectome
        Files by kind. `own` is the one without a `desc`. An atlas adds `atlas`, and adapting it
        adds `individual`.
    outside_grey_matter
        The share of the nodes that lie outside grey matter, if that is known.
    retest, halves
        Under an atlas: how well the halves agree, and each half's fit.
    parcel_effects
        The file of the task effects by parcel.
    """

    identity: Identity
    ensemble: list[str]
    runs: list[Run]
    connectome: dict[str, str] = {}
    outside_grey_matter: float | None = None
    retest: list[tables.Retest] = []
    halves: Halves | None = None
    parcel_effects: str | None = None


class GroupSummary(ParcellationSummary, frozen=True, kw_only=True):
    """A group's atlas, or the summary of participants who share one.

    Attributes
    ----------
    likeness
        How like the group each participant is, by their record's `key`.
    own_sizes
        Those of the participants' own networks or parcels, if there are few enough to list.
    """

    participants: list[str]
    likeness: dict[str, float | None] = {}
    own_sizes: list[tables.GroupSize] = []
    ranking: list[tables.RankedParcel] = []
    retest: list[tables.GroupRetest] = []
    motion: tables.Motion | None = None
    sensitivity: list[tables.Sensitivity] = []


class TestedMeasure(Struct, frozen=True, kw_only=True):
    """A comparison's tests of one measure, such as edges or sizes, with the `strongest` listed."""

    n_tested: int
    n_significant: int
    strongest: list[tables.Difference]
    hubs: list[tables.Hub] = []


class TestedNetworks(Struct, frozen=True, kw_only=True):
    """`strongest` has every pair that passes either test, and at least a few."""

    n_tested: int
    strongest: list[tables.NetworkPair]


class TestedTopography(Struct, frozen=True, kw_only=True):
    """`largest` are the first few exchanges among the nodes that pass, of `n_exchanges`."""

    n_tested: int
    n_significant: int
    n_exchanges: int
    largest: list[tables.Exchange]


class ComparisonSummary(Summary, frozen=True, kw_only=True):
    """A test of one column.

    Attributes
    ----------
    groups, tables
        Each group's size, and each tested measure by its `stat`.
    people, categorical
        The file with the columns that were used, and those of them that were read as groups.
    readings
        How each column was read, in words.
    is_shuffled
        Whether the null was drawn by shuffles as well as by sign flips; None before 0.4.0.
    """

    participants: list[str]
    groups: dict[str, int]
    is_paired: bool
    balance: list[tables.Balance]
    overall: list[tables.Overall] = []
    tables: dict[str, TestedMeasure]
    people: str | None = None
    categorical: list[str] = []
    networks: TestedNetworks | None = None
    topography: TestedTopography | None = None
    readings: list[str] = []
    n_families: int | None = None
    is_shuffled: bool | None = None
