import json
import shutil
import tarfile
from pathlib import Path

import pytest

ARCHIVES = sorted(Path(__file__).parent.glob("*.tar.xz"))


@pytest.fixture(scope="session", params=ARCHIVES, ids=lambda path: path.name[:-7])
def frozen(request, tmp_path_factory):
    """The unpacked archive of a release. Tests only read it."""
    folder = tmp_path_factory.mktemp("frozen")
    with tarfile.open(request.param) as tar:
        tar.extractall(folder, filter="data")
    return folder


@pytest.fixture
def release(frozen):
    """The commands that made the archive, and the interface of its release."""
    return json.loads((frozen / "release.json").read_text())


@pytest.fixture
def stored(frozen, tmp_path, monkeypatch):
    """A copy of the archive as the working folder, in which its commands run as they did."""
    monkeypatch.chdir(shutil.copytree(frozen, tmp_path / "copy"))
    return Path.cwd()
