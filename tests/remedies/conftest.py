"""Each test here provokes an error, then does what its message says, and the command must work."""

import json
import shutil

import pytest

from bidsapp.cli import main
from tests.support import QUICK, follow_advice


class Trial:
    """A small study, and the `flags` that every command on it gets."""

    def __init__(self, study, folder, capsys):
        self.root, self.raw, self.folder = study.derivatives, study.raw, folder
        self.out, self.flags, self._capsys = folder / "out", list(QUICK), capsys
        self.events = self.raw / "task-objects_events.tsv"

    def file(self, ending, run=1):
        (path,) = self.root.glob(f"sub-01/func/*run-{run}*{ending}")
        return path

    def write(self, name, content):
        path = self.folder / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    def only(self, **entities):
        return "--bids-filter-file", self.write("only.json", json.dumps({"bold": entities}))

    def _run(self, words):
        if words[:1] != ("group",):
            words = ("participant", *self.flags, *words)
        code = main([str(word) for word in (self.root, self.out, *words)])
        return code, "".join(self._capsys.readouterr())

    def _times_of_change(self):
        return {path: path.lstat().st_mtime_ns for path in self.folder.rglob("*")}

    def refuses(self, remedy, *words, needs_the_data=False):
        """Check that the command fails with this advice. `words` are flags, or start with group.

        A dry run must fail too, unless the fault shows only once the data are read or fitted.
        """
        before = self._times_of_change()
        rehearsed, _ = self._run((*words, "--dry-run"))
        assert self._times_of_change() == before, "--dry-run wrote something"
        code, printed = self._run(words)
        assert code > 1, printed
        assert remedy in printed
        assert rehearsed == (0 if needs_the_data else code), "--dry-run disagrees with the run"
        return printed

    def runs(self, *words):
        code, printed = self._run(words)
        assert code == 0, printed
        assert " 0 made" not in printed
        return printed

    def follows(self, printed):
        """Run the command that a message ends in."""
        follow_advice(printed)
        self._capsys.readouterr()

    def accepts(self, *words):
        """Run, then remove the outputs, so that another remedy can be tried."""
        printed = self.runs(*words)
        shutil.rmtree(self.out)
        return printed


@pytest.fixture
def group(study, tmp_path, capsys):
    return Trial(study, tmp_path, capsys)


@pytest.fixture
def trial(group):
    shutil.rmtree(group.root / "sub-02")
    return group


@pytest.fixture
def glm(trial):
    trial.flags.remove("--no-glm")
    return trial
