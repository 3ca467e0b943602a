"""A result in plain words. A win or a loss is claimed only where its 95% interval excludes 0."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from bidsapp.evaluation.comparison import WARDS
from bidsapp.reports.methods.wording import is_first_release
from bidsapp.results.records.record import Record
from bidsapp.results.records.summaries import ParcellationSummary
from bidsapp.results.records.tables import Row, Score

# The keys of these two are values of `direction`.
_CLAIMS = {
    0: "There is no evidence that their boundaries differ in quality from",
    1: "Their boundaries hold in new data better than",
    -1: "Their boundaries hold in new data worse than",
}
_ADAPTING = {
    0: "There is no evidence that adapting changed",
    1: "Adapting raised",
    -1: "Adapting lowered",
}
_FIRST_RELEASE_VERDICT = (
    "They were tested by an earlier release, with measures that smooth noise can fake. Add "
    "--overwrite to make and test them anew."
)


def direction(row: Row, column: str) -> int:
    """Return 1 or -1 if a value's interval lies wholly above or below 0, and else 0."""
    bounds = row.interval(column)
    if bounds is None:
        return 0
    low, high = bounds
    if low > 0:
        return 1
    if high < 0:
        return -1
    return 0


def with_interval(row: Row, column: str, form: str = ".3f") -> str:
    """Write a row's value in the format `form`, with its interval if it has one."""
    text = f"{row.value(column):{form}}"
    if bounds := row.interval(column):
        low, high = bounds
        text += f" (95% interval {low:{form}} to {high:{form}})"
    return text


@dataclass(frozen=True)
class Evaluation:
    """The held-out scores of a result, beside those of the baselines.

    Attributes
    ----------
    result
        The result's row.
    baselines
        The other rows by name: `ward`, `ward4mm`, `ward+moves`, `random` and, for an adapted
        atlas, `atlas`. Their `_lead` columns are the result's score less their own.
    """

    result: Score
    baselines: Mapping[str, Score]

    @classmethod
    def of(cls, rows: Sequence[Score]) -> "Evaluation":
        """Take a record's rows, of which the first is the result's."""
        baselines = {row.parcellation: row for row in rows[1:]}
        return cls(result=rows[0], baselines=baselines)

    @classmethod
    def if_tested(cls, rows: Sequence[Score]) -> "Evaluation | None":
        """Return None for a result whose boundaries were not tested, or that has none."""
        if not rows or any(row.dcbc is None for row in rows):
            return None
        return cls.of(rows)

    @property
    def column(self) -> str:
        """Name the column that is compared. Releases before 0.3.0 had only the pooled DCBC."""
        if self.result.local_dcbc is None:
            return "dcbc"
        return "local_dcbc"

    @property
    def measure(self) -> str:
        """Name that column in a sentence."""
        return {"dcbc": "DCBC", "local_dcbc": "local DCBC"}[self.column]

    def direction_against(self, baseline: str) -> int:
        """Return 1 if the result is clearly better than a baseline, -1 if worse, and else 0."""
        return direction(self.baselines[baseline], f"{self.column}_lead")

    @property
    def beats_random(self) -> bool:
        """Tell whether the result's score is clearly above both 0 and that of random parcels."""
        return direction(self.result, self.column) > 0 and self.direction_against("random") > 0

    @property
    def is_ward(self) -> bool:
        return self.result.parcellation.startswith("ward")

    @property
    def versus_ward(self) -> tuple[str, int]:
        """Return the better of Ward's parcels in words, and the direction against them."""
        best, sign = self._versus_best_of(self._plain_wards)
        return WARDS[best], sign

    def sentences(self) -> Iterator[str]:
        """Compare the result's boundaries with those of each kind of baseline."""
        rows = [self.result, *self.baselines.values()]
        if any(row.value(self.column) is None for row in rows):
            yield "There are no boundaries to test."
            return
        if "atlas" in self.baselines:
            claim = _ADAPTING[self.direction_against("atlas")]
            score = self._score(self.baselines["atlas"])
            yield (
                f"{claim} the atlas's {self.measure} of {score}: "
                f"the difference is {self._difference('atlas')}."
            )
        yield self._sentence_against(self._plain_wards)
        yield self._sentence_against(["ward+moves"])
        if not self.beats_random:
            score = self._score(self.baselines["random"])
            yield (
                "Caution: there is no evidence that they follow the data. Random parcels have a "
                f"{self.measure} of {score}, and these are no better than random beyond chance."
            )

    @property
    def _plain_wards(self) -> list[str]:
        """Name the versions of Ward to compare with. It is no baseline for itself."""
        if self.is_ward:
            return ["ward4mm"]
        return ["ward", "ward4mm"]

    def _versus_best_of(self, names: Sequence[str]) -> tuple[str, int]:
        """Return the best of some baselines, and the result's direction against them.

        A win must be over each of them, and over random parcels. A loss must be to a baseline
        whose own score is clearly above 0.
        """
        scores = {name: self.baselines[name].value(self.column) or 0 for name in names}
        best = max(names, key=lambda name: scores[name])
        if self.beats_random and all(self.direction_against(name) > 0 for name in names):
            return best, 1
        if self.direction_against(best) < 0 and direction(self.baselines[best], self.column) > 0:
            return best, -1
        return best, 0

    def _sentence_against(self, names: Sequence[str]) -> str:
        best, sign = self._versus_best_of(names)
        result_score = self._score(self.result)
        best_score = self._score(self.baselines[best])
        return (
            f"{_CLAIMS[sign]} {WARDS[best]}: held-out {self.measure} is {result_score} "
            f"against {best_score}, a difference of {self._difference(best)}."
        )

    def _score(self, row: Score) -> str:
        return f"{row.value(self.column):.3f}"

    def _difference(self, baseline: str) -> str:
        return with_interval(self.baselines[baseline], f"{self.column}_lead", "+.3f")


def _agreement_of_halves(evaluation: Evaluation) -> str:
    result_rand = evaluation.result.adjusted_rand or 0
    ward_rand = evaluation.baselines["ward"].adjusted_rand or 0
    random_rand = evaluation.baselines["random"].adjusted_rand or 0
    against = f"{random_rand:.2f} for random parcels"
    if not evaluation.is_ward:
        against = f"{ward_rand:.2f} for Ward and {against}"
    more_or_less = "less" if result_rand < random_rand else "more"
    return (
        f"The two halves' parcels agree {more_or_less} than random parcels do: "
        f"adjusted Rand index {result_rand:.2f}, against {against}."
    )


def quality(rows: Sequence[Score], shares_an_atlas: bool) -> list[str]:
    """Say in sentences how a result's parcels compare with the baselines.

    Parameters
    ----------
    rows
        The held-out scores of the result, and then of the baselines.
    shares_an_atlas
        Whether the parcels are an atlas's. The halves' agreement is then not reported.
    """
    evaluation = Evaluation.of(rows)
    sentences = list(evaluation.sentences())
    if shares_an_atlas:
        sentences.append(
            "Ward is free to put its parcels anywhere, while an atlas's must mean the same in "
            "everyone. Both halves start from the atlas, so their agreement proves nothing."
        )
    elif evaluation.result.dcbc is not None:
        sentences.append(_agreement_of_halves(evaluation))
    return sentences


def verdict(record: Record[ParcellationSummary]) -> list[str]:
    """Return the sentences of `quality` for a record, or none if it was not evaluated."""
    rows = record.summary.held_out.evaluation
    if not rows:
        return []
    if is_first_release(record):
        return [_FIRST_RELEASE_VERDICT]
    return quality(rows, record.settings.has_atlas)
