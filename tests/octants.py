"""A study whose every value can be worked out from its inputs."""

import json
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import stats

from bidsapp.cli import main
from tests.layouts import MOTION, write_volume
from tests.support import one, plain_response, table_of, values_of

SHAPE, SPACE = (8, 8, 6), "space-MNI152NLin2009cAsym"
OCTANTS = 1 + np.tensordot([4, 2, 1], np.indices(SHAPE) >= np.reshape(SHAPE, (3, 1, 1, 1)) // 2, 1)
WARD = ("--method", "ward", "--n-parcels", "8")
BRIEF = ("--no-glm", "--no-split-half")


@dataclass
class Study:
    """Octants with their own signals. The first responds to `a` by 2%, and to `b` by 1%."""

    root: Path
    t_r: float = 2.0
    sizes: tuple = (3, 3, 3)
    durations: tuple = (8.0, 8.0)
    n_volumes: int = 120

    def __post_init__(self):
        self.affine = nib.affines.from_matvec(np.diag(self.sizes), [5, -10, 20])
        self.times, self.out = np.arange(self.n_volumes) * self.t_r, self.root / "out"
        self.onsets = np.arange(7.3, self.times[-1] - 15, 23.1)
        self.bold, self.motion, self.rng = {}, {}, np.random.default_rng(0)

    def response(self, condition):
        duration = self.durations[condition]
        peak = plain_response([0], duration, np.arange(0, 60, 0.05)).max()
        return plain_response(self.onsets[condition::2], duration, self.times) / peak

    def add(self, subject="01", run=1, labels=OCTANTS, mask=None, noise=1.0, **more):
        """`more` may give a `session`, a `gain` on the task, an `edge` from 7 to 8, and an `fd`."""
        levels, rng = (
            [f"sub-{subject}"] + [f"ses-{more.get('session')}"] * ("session" in more),
            self.rng,
        )
        folder = self.root.joinpath("prep", *levels, "func")
        folder.mkdir(parents=True, exist_ok=True)
        stem, n = folder / f"{'_'.join(levels)}_task-a_run-{run}", self.n_volumes
        signals = rng.standard_normal((9, n))
        signals[8] += more.get("edge", 0) * signals[7]
        percent = signals[labels] + 0.5 * rng.standard_normal((*SHAPE, n))
        percent *= 0.3 * noise
        task = more.get("gain", 1) * (2 * self.response(0) + self.response(1))
        percent[labels == 1] += task - task.mean()
        bold = (rng.uniform(300, 3000, (*SHAPE, 1)) * (1 + percent / 100)).astype(np.float32)
        motion = pd.DataFrame(rng.standard_normal((n, 6)), columns=MOTION)
        self.bold[subject, run], self.motion[subject, run] = bold, motion.to_numpy()
        write_volume(f"{stem}_{SPACE}_desc-preproc_bold.nii.gz", bold, self.t_r, self.affine)
        mask = np.ones(SHAPE) if mask is None else mask
        write_volume(f"{stem}_{SPACE}_desc-brain_mask.nii.gz", np.uint8(mask), affine=self.affine)
        motion["framewise_displacement"] = np.where(np.arange(n) == 50, 2.0, more.get("fd", 0.1))
        motion.to_csv(f"{stem}_desc-confounds_timeseries.tsv", sep="\t", index=False)
        rows = [(t, self.durations[k % 2], "ab"[k % 2]) for k, t in enumerate(self.onsets)]
        events = pd.DataFrame(rows, columns=["onset", "duration", "trial_type"])
        events.to_csv(f"{stem}_events.tsv", sep="\t", index=False)
        (self.root / "prep/task-a_bold.json").write_text(json.dumps({"RepetitionTime": self.t_r}))
        return self

    def run(self, level, *flags, code=0):
        assert main([str(one) for one in (self.root / "prep", self.out, level, *flags)]) == code
        return self

    def atlas(self, labels=OCTANTS, affine=None):
        path = (
            self.root
            / f"tpl-MNI152NLin2009cAsym_atlas-Toy_{'prob' if labels.ndim > 3 else 'd'}seg.nii"
        )
        write_volume(path, np.int16(labels), affine=self.affine if affine is None else affine)
        return path

    def file(self, pattern):
        return one(self.root / "prep", pattern)

    def people(self, **columns):
        labels = [f"sub-{n + 1:02d}" for n in range(len(next(iter(columns.values()))))]
        table = pd.DataFrame({"participant_id": labels} | columns)
        table.to_csv(self.root / "prep/participants.tsv", sep="\t", index=False, na_rep="n/a")
        return self

    def notes(self, pattern):
        return " ".join(self.sidecar(f"{pattern}_record")["Summary"]["notes"])

    def nuisance(self, key, kept=slice(None)):
        orders = np.arange(int(2 * self.n_volumes * self.t_r / 128) + 1)
        drifts = np.cos(np.pi * np.outer(np.arange(self.n_volumes) + 0.5, orders) / self.n_volumes)
        return np.c_[self.motion[key], drifts][kept]

    def cleaned(self, subject="01", run=1, kept=slice(None)):
        series = self.bold[subject, run].reshape(-1, self.n_volumes).T[kept].astype(float)
        nuisance = self.nuisance((subject, run), kept)
        return stats.zscore(series - nuisance @ np.linalg.lstsq(nuisance, series)[0]).T

    def table(self, pattern):
        return table_of(one(self.out, pattern))

    def map(self, pattern):
        return values_of(one(self.out, f"{pattern}.nii.gz")).reshape(np.prod(SHAPE), -1).squeeze()

    def sidecar(self, pattern):
        return json.loads(one(self.out, f"{pattern}.json").read_text())


def means(values, labels):
    return np.array([values[labels == k].mean(axis=0) for k in np.unique(labels)])
