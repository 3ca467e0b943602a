"""What a release wrote is still written."""

import json
import shutil

import pytest

from tests.support import snapshot, table_of

pytestmark = pytest.mark.pictures


def keys_of(content, prefix=""):
    nested = (
        keys_of(value, f"{prefix}{key}.")
        for key, value in content.items()
        if isinstance(value, dict)
    )
    return {prefix + key for key in content}.union(*nested)


def test_every_output_name_column_and_sidecar_key_is_still_written(stored, frozen, release, run):
    names = []
    for study, folder, commands in (
        ("input", "results", "finished"),
        ("input", "atlases", "with_atlases"),
        ("cohort", "compared", "compared"),
    ):
        if commands in release:
            shutil.rmtree(stored / folder)
            names += [f"{folder}/{name}" for name in snapshot(frozen / folder)]
            for words in release[commands].values():
                run(release[study], folder, *words)
    for name in names:
        old, new = frozen / name, stored / name
        assert new.is_file()
        if name.endswith(".tsv"):
            columns = [
                [column for column in table_of(path) if not column[-3:].isdigit()]
                for path in (old, new)
            ]
            assert columns[1][: len(columns[0])] == columns[0], name
        elif name.endswith(".json") and not name.endswith("record.json"):
            assert keys_of(json.loads(old.read_text())) <= keys_of(json.loads(new.read_text())), (
                name
            )
