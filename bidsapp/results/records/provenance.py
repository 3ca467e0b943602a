"""How a result was made, and whether a stored one is that of the present command.

Defaults change between releases, and settings are added. So two results are compared only by the
settings that a user chose, or that describe the data.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Provenance:
    """How a result is made.

    Attributes
    ----------
    settings
        Every setting as JSON holds it, with defaults filled in.
    defaulted
        The settings that a later release may change, because nobody chose them.
    inputs
        The checksum of every file that shapes the result, by its URI.
    version, model_revision
        The release, and the `Method.revision` of its model.
    later_inputs
        The inputs that an earlier release may not have read, so that its results cannot list them.
    input_sizes, input_paths
        By URI: each input's bytes, and the path from the output folder to those that lie outside
        the linked datasets. Releases before 0.4.0 kept neither.
    """

    settings: Mapping[str, object]
    defaulted: frozenset[str]
    inputs: Mapping[str, str]
    version: str
    model_revision: int
    later_inputs: frozenset[str] = frozenset()
    input_sizes: Mapping[str, int] = field(default_factory=dict)
    input_paths: Mapping[str, str] = field(default_factory=dict)

    @property
    def chosen(self) -> dict[str, object]:
        """Return the settings that a user chose, or that describe the data."""
        return {key: value for key, value in self.settings.items() if key not in self.defaulted}

    def conflicts(self, stored: "Provenance") -> list[str]:
        """Say how a `stored` result differs from what this command asks for."""
        conflicts = []
        for key in stored.chosen | self.chosen:
            old = stored.settings.get(key)
            new = self.settings.get(key)
            if old != new:
                conflicts.append(f"{key} was {json.dumps(old)} and is now {json.dumps(new)}")
        names = self.inputs.keys() | stored.inputs.keys()
        if stored.version != self.version:
            not_read_then = self.later_inputs - stored.inputs.keys()
            names -= not_read_then
        for name in sorted(names):
            if self.inputs.get(name) != stored.inputs.get(name):
                conflicts.append(f"{name} changed")
        return conflicts

    def age_note(self, stored: "Provenance") -> str | None:
        """Say if a `stored` result without conflicts would come out differently today."""
        differences = []
        if stored.model_revision < self.model_revision:
            differences.append(f"an earlier model of {self.settings['method']}")
        changed = []
        for key, old in stored.settings.items():
            if key in self.settings and self.settings[key] != old:
                changed.append(key)
        if changed:
            differences.append(f"other defaults ({', '.join(changed)})")
        if not differences and stored.version == self.version:
            return None
        note = f"It was made by bayesparc {stored.version}"
        if differences:
            note += f", with {' and '.join(differences)}"
        return f"{note}. Add --overwrite to make it anew."
