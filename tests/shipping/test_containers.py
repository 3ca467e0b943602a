"""Build the Dockerfile and run its image: with Docker if an engine runs, and else with buildah."""

import json
import os
import shutil
import subprocess

import pytest

from bidsapp.simulate.study import write_study
from tests.shipping.machine import BASE_IMAGE, PIP_FILES, ROOT, call, make_debian
from tests.support import assert_valid_bids, one, values_of

pytestmark = pytest.mark.shipping
IMAGE, USER = "localhost/bayesparc-test", "4321:4321"
# The other methods take minutes to compile; test_apptainer.py runs that part of the recipe.
QUICKER = "--build-arg=KERNELS=default"


class Docker:
    base = BASE_IMAGE

    def build(self, dockerfile, image):
        call(
            "docker",
            "build",
            "-f",
            dockerfile,
            "--build-arg",
            f"BASE_IMAGE={self.base}",
            QUICKER,
            "-t",
            image,
            ROOT,
        )

    def config(self, image):
        return json.loads(call("docker", "inspect", image))[0]["Config"]

    def run(self, image, mounts, program, *words):
        volumes = [f"--volume={mount}" for mount in mounts]
        sealed = "--rm", "--read-only", "--tmpfs=/tmp", "--network=none", f"--user={USER}"
        return call("docker", "run", *sealed, *volumes, "--entrypoint", program, image, *words)


class Buildah:
    """Works without an engine or a registry, on a Debian stand-in for the Python base image."""

    base = "localhost/bayesparc-stand-in"

    def __init__(self, folder):
        self.words = (
            "buildah",
            "--storage-driver=vfs",
            f"--root={folder}/root",
            f"--runroot={folder}/run",
        )
        self.containers = {}
        make_debian(folder / "base.tar", "python3", "python3-venv", "python-is-python3")
        container = self.call("from", "scratch").strip()
        self.call("add", container, folder / "base.tar", "/")
        self.call("config", "--env=PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", container)
        self.call("commit", "--rm", container, self.base)

    def call(self, *words):
        return call(*self.words, *words, env=os.environ | {"BUILDAH_ISOLATION": "chroot"})

    def build(self, dockerfile, image):
        volumes = [f"--volume={path}:{path}:ro" for path in PIP_FILES]
        self.call(
            "bud",
            "--pull-never",
            *volumes,
            "-f",
            dockerfile,
            "--build-arg",
            f"BASE_IMAGE={self.base}",
            QUICKER,
            "-t",
            image,
            ROOT,
        )

    def config(self, image):
        return json.loads(self.call("inspect", "--type=image", image))["OCIv1"]["config"]

    def run(self, image, mounts, *words):
        if image not in self.containers:
            self.containers[image] = self.call("from", "--pull-never", image).strip()
        # A user who owns nothing in the image finds all of it read-only, as under Singularity.
        volumes = [f"--volume={mount}" for mount in mounts]
        return self.call("run", f"--user={USER}", *volumes, self.containers[image], "--", *words)


@pytest.fixture(scope="module")
def engine(tmp_path_factory):
    if (
        shutil.which("docker")
        and subprocess.run(["docker", "info"], capture_output=True).returncode == 0
    ):
        yield Docker()
        return
    assert shutil.which("buildah") and shutil.which("mmdebstrap"), (
        "install Docker, or buildah, crun and mmdebstrap"
    )
    folder = tmp_path_factory.mktemp("buildah")
    yield Buildah(folder)
    shutil.rmtree(folder, ignore_errors=True)


@pytest.fixture(scope="module")
def image(engine):
    engine.build(ROOT / "Dockerfile", IMAGE)
    return IMAGE


@pytest.fixture
def mounts(tmp_path):
    write_study(tmp_path / "study", 2, 2, (8, 8, 6), 5)
    (tmp_path / "out").mkdir()
    (tmp_path / "out").chmod(0o777)
    return f"{tmp_path}/study:/data:ro", f"{tmp_path}/out:/out"


def assert_both_levels_run(engine, image, start, mounts, out):
    for level in ("participant", "group"):
        printed = engine.run(
            image,
            mounts,
            "env",
            "NUMBA_DEBUG_CACHE=1",
            *start,
            "/data/derivatives/fmriprep",
            "/out",
            level,
        )
        assert "data loaded" in printed
        assert "data saved" not in printed, "a kernel was compiled at run time"
    assert_valid_bids(out)
    atlas = one(out, "tpl*_dseg.nii.gz")
    assert values_of(atlas).max() > 1
    assert atlas.stat().st_uid == 4321 or isinstance(engine, Docker)


@pytest.mark.usefixtures("image")
def test_the_image(engine, mounts, tmp_path):
    config = engine.config(IMAGE)
    assert config["User"] == "1000"
    version = config["Labels"]["org.opencontainers.image.version"]
    assert f"bayesparc {version}" in engine.run(IMAGE, [], *config["Entrypoint"], "--version")
    assert_both_levels_run(engine, IMAGE, config["Entrypoint"], mounts, tmp_path / "out")

    launcher = config["Entrypoint"][0]
    loaded = engine.run(IMAGE, [], launcher, "python", "-v", "-c", "import bidsapp.cli.run")
    assert "code object from '/opt/bayesparc" in loaded
    assert "code object from /opt/bayesparc" not in loaded, "a module had no valid bytecode"
    meshes = (
        "from bidsapp.images.meshes import *; print([len(find_mesh(Vertices('L', n), space, "
        "None).faces) for n, space in ((10242, 'fsaverage5'), (32492, 'fsLR'))])"
    )
    assert "[20480, 64980]" in engine.run(IMAGE, [], launcher, "python", "-c", meshes)
    # A processor that the kernels were not built for must compile its own, not load those.
    kernel = (
        "from bidsapp.models.likelihoods.bessel import log_sphere_mean; "
        "print(round(log_sphere_mean(0.0, 0.0, 1.0), 6))"
    )
    printed = engine.run(
        IMAGE,
        [],
        "env",
        "NUMBA_DEBUG_CACHE=1",
        "NUMBA_CPU_NAME=generic",
        launcher,
        "python",
        "-c",
        kernel,
    )
    assert "0.235914" in printed
    assert "data loaded" not in printed
