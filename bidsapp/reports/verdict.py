"""A result in plain words. A win or a loss is claimed only where its 95% interval excludes 0."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from bidsapp.evaluation.comparison import WARDS
from bidsapp.results.records.record import Record
from bidsapp.results.records.summaries import ParcellationSummary
from bidsapp.results.records.tables import Row, Score

# These two go by `direction`.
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
_EARLIER = (
    "They were tested by an earlier release, with measures that smooth noise can fake. Add "
    "--overwrite to make and test them anew."
)


def direction(row: Row, column: str) -> int:
    """Return 1 or -1 if a value's interval lies wholly above or below 0, and else 0."""
    low, high = row.interval(column) or (0, 0)
    return int(low > 0) - int(high < 0)


def with_interval(row: Row, column: str, form: str = ".3f") -> str:
    text = f"{row.value(column):{form}}"
    if bounds := row.interval(column):
        text += f" (95% interval {bounds[0]:{form}} to {bounds[1]:{form}})"
    return text


@dataclass(frozen=True)
class Standing:
    """The result's row of the evaluation, and the yardsticks' by name."""

    ours: Score
    others: Mapping[str, Score]

    @classmethod
    def of(cls, rows: Sequence[Score]) -> "Standing":
        return cls(rows[0], {row.parcellation: row for row in rows[1:]})

    @classmethod
    def if_tested(cls, rows: Sequence[Score]) -> "Standing | None":
        """Return None for a result whose boundaries were not tested, or that has none."""
        if not rows or any(row.dcbc is None for row in rows):
            return None
        return cls.of(rows)

    @property
    def column(self) -> str:
        """Name the measure. Releases before 0.3.0 had only the pooled one."""
        return "dcbc" if self.ours.local_dcbc is None else "local_dcbc"

    @property
    def name(self) -> str:
        return self.column.replace("_", " ").replace("dcbc", "DCBC")

    def lead(self, other: str) -> int:
        return direction(self.others[other], f"{self.column}_lead")

    def _score(self, row: Score) -> str:
        return f"{row.value(self.column):.3f}"

    def _difference(self, other: str) -> str:
        return with_interval(self.others[other], f"{self.column}_lead", "+.3f")

    @property
    def beats_chance(self) -> bool:
        return direction(self.ours, self.column) > 0 and self.lead("random") > 0

    def _versus_best_of(self, *names: str) -> tuple[str, int]:
        """Return the best of some versions of Ward, and our sign. A win needs a lead over each."""
        best = max(names, key=lambda name: self.others[name].value(self.column) or 0)
        if self.beats_chance and all(self.lead(name) > 0 for name in names):
            return best, 1
        if self.lead(best) < 0 and direction(self.others[best], self.column) > 0:
            return best, -1
        return best, 0

    @property
    def _plain_wards(self) -> tuple[str, ...]:
        """Name the versions of Ward to compare with. It is no yardstick for itself."""
        return ("ward4mm",) if self.is_ward else ("ward", "ward4mm")

    @property
    def is_ward(self) -> bool:
        return self.ours.parcellation.startswith("ward")

    @property
    def versus_ward(self) -> tuple[str, int]:
        """Return the better of Ward's parcels in words, and our sign against them."""
        best, sign = self._versus_best_of(*self._plain_wards)
        return WARDS[best], sign

    def _against(self, *names: str) -> str:
        best, sign = self._versus_best_of(*names)
        return (
            f"{_CLAIMS[sign]} {WARDS[best]}: held-out {self.name} is {self._score(self.ours)} "
            f"against {self._score(self.others[best])}, a difference of {self._difference(best)}."
        )

    def sentences(self) -> Iterator[str]:
        if any(row.value(self.column) is None for row in (self.ours, *self.others.values())):
            yield "There are no boundaries to test."
            return
        if atlas := self.others.get("atlas"):
            yield (
                f"{_ADAPTING[self.lead('atlas')]} the atlas's {self.name} of {self._score(atlas)}: "
                f"the difference is {self._difference('atlas')}."
            )
        yield self._against(*self._plain_wards)
        yield self._against("ward+moves")
        if not self.beats_chance:
            yield (
                "Caution: there is no evidence that they follow the data. Random parcels have a "
                f"{self.name} of {self._score(self.others['random'])}, and these are no better "
                "than random beyond chance."
            )


def quality(rows: Sequence[Score], shares_an_atlas: bool) -> list[str]:
    """Say how the first row's parcels compare with the yardsticks in the other rows."""
    standing = Standing.of(rows)
    sentences = list(standing.sentences())
    if shares_an_atlas:
        sentences.append(
            "Ward is free to put its parcels anywhere, while an atlas's must mean the same in "
            "everyone. Both halves start from the atlas, so their agreement proves nothing."
        )
    elif standing.ours.dcbc is not None:
        ours = standing.ours.adjusted_rand or 0
        ward = standing.others["ward"].adjusted_rand or 0
        random = standing.others["random"].adjusted_rand or 0
        of_ward = "" if standing.is_ward else f"{ward:.2f} for Ward and "
        sentences.append(
            f"The two halves' parcels agree {'less' if ours < random else 'more'} than random "
            f"parcels do: adjusted Rand index {ours:.2f}, against {of_ward}"
            f"{random:.2f} for random parcels."
        )
    return sentences


def verdict(record: Record[ParcellationSummary]) -> list[str]:
    rows = record.summary.held_out.evaluation
    if not rows:
        return []
    if record.version == "0.1.0":
        return [_EARLIER]
    return quality(rows, record.settings.has_atlas)
