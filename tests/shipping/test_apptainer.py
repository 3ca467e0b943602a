"""Build singularity.def with Apptainer, changing only its base, and run it as an ordinary user.

Making the stand-in for the base needs root. Apptainer itself then runs as `nobody`.
"""

import os
import pwd
import re
import shutil
import tempfile
from pathlib import Path

import nibabel as nib
import pytest

from bidsapp import __version__
from bidsapp.simulate.study import write_study
from tests.layouts import write_volume
from tests.shipping.machine import (
    BASE_IMAGE,
    CA_BUNDLE,
    PIP_FILES,
    ROOT,
    SLURM_SCRIPT,
    call,
    make_debian,
    needs_slurm,
    slurm,
)
from tests.support import assert_valid_bids, one, values_of, wait_until

pytestmark = pytest.mark.shipping
USER = pwd.getpwnam("nobody")
PREP = "/data/derivatives/fmriprep"


class Image:
    """The built image, and a study of six, in a `folder` that the ordinary user can enter."""

    def __init__(self, folder):
        self.folder, self.path = folder, folder / "home/bayesparc.sif"
        self.home = self.writable("home")
        self.study = write_study(folder / "study", 6, 2, (8, 8, 6), 5, n_patients=3)

    def writable(self, name):
        (self.folder / name).mkdir()
        os.chown(self.folder / name, USER.pw_uid, USER.pw_gid)
        return self.folder / name

    def apptainer(self, *words, code=0, **variables):
        environment = {"PATH": os.environ["PATH"], "HOME": str(self.home), **variables}
        as_user = {"user": USER.pw_uid, "group": USER.pw_gid, "extra_groups": []}
        return call("apptainer", *words, code=code, cwd=self.home, env=environment, **as_user)

    def build(self):
        base = self.folder / "base"
        make_debian(base)
        # The real base has its Python in /usr/local too.
        python = f"python={re.search('[0-9.]+', BASE_IMAGE)[0]}"
        where = f"--prefix={self.folder}/python", "--relocate-prefix=/usr/local"
        call("micromamba", "create", "--yes", "--channel=conda-forge", *where, python)
        call("cp", "--archive", "--force", f"{self.folder}/python/.", base / "usr/local")
        for path in ("dev", "var/cache", "var/lib/apt"):
            shutil.rmtree(base / path)
            (base / path).mkdir()
        for path in PIP_FILES:
            (base / path.lstrip("/")).touch()
        call("chown", "--recursive", f"{USER.pw_uid}:{USER.pw_gid}", base)

        recipe = (ROOT / "singularity.def").read_text()
        header = f"Bootstrap: docker\nFrom: {BASE_IMAGE}\n"
        assert recipe.startswith(header)
        assert f"BASE_IMAGE={BASE_IMAGE}" in (ROOT / "Dockerfile").read_text()
        stand_in = f"Bootstrap: localimage\nFrom: {base}\n"
        (self.home / "singularity.def").write_text(recipe.replace(header, stand_in))
        sources = "bidsapp", "containers", "pyproject.toml", "README.md", "LICENSE"
        call("cp", "--recursive", *sources, self.home, cwd=ROOT)
        binds = [f"--bind={path}:{path}:ro" for path in PIP_FILES]
        words = "build", "--fakeroot", *binds, self.path, "singularity.def"
        self.build_log = self.apptainer(*words, APPTAINERENV_PIP_CERT=CA_BUNDLE)

    def run(self, out, *words, verb="run", options=(), code=0):
        """Run it sealed. It is unpacked first, as mounting it needs FUSE or a setuid install."""
        binds = f"--bind={self.study.raw}:/data:ro", f"--bind={out}:/out"
        sealed = "--containall", "--unsquash", "--env=NUMBA_DEBUG_CACHE=1"
        printed = self.apptainer(verb, *sealed, *binds, *options, self.path, *words, code=code)
        compiled = re.findall(r"data saved to .*/(.*)", printed)
        assert not compiled, "these kernels were compiled at run time"
        return printed


@pytest.fixture(scope="module")
def image():
    assert os.getuid() == 0, "run this as root"
    for tool in ("apptainer", "micromamba", "mmdebstrap"):
        assert shutil.which(tool), f"install {tool}"
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o755)
        image = Image(Path(name))
        image.build()
        yield image


def test_the_build_warns_of_nothing(image):
    assert f"bayesparc {__version__}" in image.build_log
    alarming = re.findall(r"(?im)^.*(?:warning|error).*$", image.build_log)
    # Apptainer remarks on the files that only this test binds.
    alarming = [line for line in alarming if not any(path in line for path in PIP_FILES)]
    assert not alarming, "\n".join(alarming)


def test_both_levels_as_an_ordinary_user(image):
    out = image.writable("both")
    for level in ("participant", "group"):
        printed = image.run(out, PREP, "/out", level, "--participant-label", "01", "02")
        assert "data loaded" in printed
    assert_valid_bids(out)
    atlas = one(out, "tpl*_dseg.nii.gz")
    assert values_of(atlas).max() > 1
    assert atlas.stat().st_uid == USER.pw_uid


def test_no_method_compiles_a_kernel(image):
    script = shutil.copy(Path(__file__).with_name("every_method.py"), image.study.raw)
    words = "/opt/bayesparc/with-environment", "python", f"/data/{Path(script).name}", PREP
    assert "Every method ran." in image.run(image.writable("every"), *words, verb="exec")


def test_an_atlas_by_name_with_the_mount_that_the_error_gives(image):
    out = image.writable("named")
    words = PREP, "/out", "participant", "--participant-label", "01", "--atlas", "Schaefer400"
    printed = image.run(out, *words, code=66)
    flag, mount = re.search(r'(-B) "(.*?)" to `apptainer run`', printed).groups()
    # A stand-in for what `templateflow get` would fetch on the host.
    wanted = re.search(r"templateflow/(tpl-\S*?_dseg.nii.gz)", printed)[1]
    path = image.home / ".cache/templateflow" / wanted
    path.parent.mkdir(parents=True)
    affine = nib.load(next(image.study.derivatives.rglob("*mask.nii.gz"))).affine
    write_volume(path, image.study.atlas, affine=affine)
    image.run(out, *words, options=(flag, mount.replace("$HOME", str(image.home))))
    assert values_of(one(out, "*Schaefer400_dseg.nii.gz")).max() == 5


@needs_slurm
def test_the_slurm_script_with_the_image(image):
    out = image.folder / "my $(results) 100%"
    small = write_study(image.folder / "small", 2, 1, (7, 8, 5), 5, 60)
    variables = {
        "BAYESPARC_IMAGE": str(image.path),
        "BAYESPARC_BIND": str(small.raw),
        "BAYESPARC_SBATCH_ARGS": "--cpus-per-task=1",
        # This makes each job list the image's own modules as it loads them.
        "APPTAINERENV_PYTHONVERBOSE": "1",
        # Jobs run as root here, who may lack some capabilities, as in a container.
        "APPTAINER_NO_PRIVS": "1",
    }
    with slurm() as ask:
        ask(SLURM_SCRIPT, small.derivatives, out, "--contrast", "it's=faces - houses", **variables)
        wait_until(lambda: not ask("squeue", "--noheader"), seconds=600)
    logs = [path.read_text() for path in out.glob("logs/slurm-*.log")]
    assert len(logs) == 3
    assert all("/opt/bayesparc" in log and " 0 failed" in log for log in logs)
    assert len(list(out.rglob("sub-*contrast-itS_stat-z_desc-parcel*.gz"))) == 2
    assert one(out, "tpl*_dseg.nii.gz")
