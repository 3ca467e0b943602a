"""The typed records hold all that each release's files do."""

import json

from bidsapp.results.records.record import decode, encode


def leaves(content, path=""):
    if isinstance(content, dict):
        return {leaf for key, value in content.items() for leaf in leaves(value, f"{path}.{key}")}
    if isinstance(content, list):
        return {leaf for n, value in enumerate(content) for leaf in leaves(value, f"{path}.{n}")}
    return set() if content is None else {(path, content)}


def test_reading_and_writing_a_record_loses_nothing(frozen):
    paths = list(frozen.rglob("*_record.json"))
    assert len(paths) > 10
    for path in paths:
        record = decode(path.read_bytes())
        written = encode(record)
        assert decode(written) == record
        stored = json.loads(path.read_text())
        del stored["FormatVersion"]
        assert leaves(stored) <= leaves(json.loads(written)), path.name
