"""Small datasets in any of fMRIPrep's layouts."""

import json
import shutil

import nibabel as nib
import numpy as np
from nibabel import cifti2, gifti

from bidsapp.simulate.parcels import parcel_series
from bidsapp.simulate.study import SPACE

MOTION = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]
SHAPE = (4, 5, 3)
AFFINE = np.diag([3.0, 3, 3, 1])


def write_mesh(path, side):
    """Write a bent side × side sheet."""
    rows, columns = np.indices((side, side)).reshape(2, -1)
    positions = np.c_[(rows - side / 2) ** 2 / side, 3 * rows, 3 * columns].astype(np.float32)
    corners = np.flatnonzero((rows < side - 1) & (columns < side - 1))[:, None]
    faces = np.vstack(
        [corners + np.array(offsets) for offsets in ([0, 1, side], [1, side + 1, side])]
    ).astype(np.int32)
    arrays = [gifti.GiftiDataArray(positions, "pointset"), gifti.GiftiDataArray(faces, "triangle")]
    gifti.GiftiImage(darrays=arrays).to_filename(path)


def write_surface(path, values):
    arrays = [
        gifti.GiftiDataArray(column.astype(np.float32), encoding="B64BIN") for column in values.T
    ]
    gifti.GiftiImage(darrays=arrays).to_filename(path)


def write_volume(path, values, t_r=2.0, affine=AFFINE, kind=nib.Nifti1Image):
    image = kind(values, affine)
    image.header.set_zooms((*image.header.get_zooms()[:3], t_r)[: values.ndim])
    image.to_filename(path)


def small_grayordinates():
    """Patches of both fsLR cortices, and two subcortical blocks that touch."""
    from bidsapp.images.meshes import find_mesh
    from bidsapp.images.structures import Vertices

    axes = []
    for hemi, name in (("L", "CortexLeft"), ("R", "CortexRight")):
        positions = find_mesh(Vertices(hemi, 32492), "fsLR", None).positions
        patch = np.sort(np.argsort(np.linalg.norm(positions - positions[9000], axis=1))[:80])
        axes.append(cifti2.BrainModelAxis.from_surface(patch, 32492, name))
    for name, block in (("ThalamusLeft", np.s_[:2]), ("ThalamusRight", np.s_[2:])):
        mask = np.zeros(SHAPE, bool)
        mask[block] = True
        axes.append(cifti2.BrainModelAxis.from_mask(mask, name, AFFINE))
    return sum(axes[1:], axes[0])


def write_cifti(path, values, models, t_r=2.0):
    image = nib.Cifti2Image(
        values.T.astype(np.float32), (cifti2.SeriesAxis(0, t_r, values.shape[1]), models)
    )
    image.nifti_header.set_intent("ConnDenseSeries")
    image.to_filename(path)


def fill(root, names, n_volumes=24):
    """Create the named files: images and tables that we might open get content, others none."""
    rng, models = np.random.default_rng(0), small_grayordinates()
    for name in names:
        path = root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if name.endswith("preproc_bold.nii.gz"):
            write_volume(path, rng.standard_normal((*SHAPE, n_volumes), np.float32))
        elif name.endswith("brain_mask.nii.gz"):
            write_volume(path, np.ones(SHAPE, np.uint8))
        elif name.endswith(".func.gii"):
            write_surface(
                path, rng.standard_normal((64 if "fsnative" in name else 10242, n_volumes))
            )
        elif name.endswith(".surf.gii"):
            write_mesh(path, 8)
        elif name.endswith(".dtseries.nii"):
            write_cifti(path, rng.standard_normal((len(models), n_volumes)), models)
        elif "confounds" in name and name.endswith(".tsv"):
            np.savetxt(
                path,
                rng.standard_normal((n_volumes, 6)),
                delimiter="\t",
                header="\t".join(MOTION),
                comments="",
            )
        elif name.endswith(".json"):
            path.write_text(
                json.dumps(
                    {"RepetitionTime": 2.0}
                    if name.endswith("_bold.json") and "fsLR" not in name
                    else {}
                )
            )
        elif "." in path.name:
            path.touch()
    return root


def surface_dataset(root, kind, subjects=("01", "02", "03")):
    """Every structure shares one strong signal, which tempts a method to join them."""
    rng, models = np.random.default_rng(0), small_grayordinates()
    for subject in subjects:
        (root / f"sub-{subject}/func").mkdir(parents=True)
        stem = root / f"sub-{subject}/func/sub-{subject}_task-a"
        if kind == "cifti":
            write_cifti(
                f"{stem}_space-fsLR_den-91k_bold.dtseries.nii",
                parcel_series(np.arange(220) // 20 % 2, 80, rng, 0.5),
                models,
            )
            continue
        (root / f"sub-{subject}/anat").mkdir()
        for hemi, side in (("L", 8), ("R", 9)):
            write_surface(
                f"{stem}_hemi-{hemi}_space-{kind}_bold.func.gii",
                parcel_series(np.arange(side**2) // 32, 80, rng, 0.5),
            )
            write_mesh(
                root / f"sub-{subject}/anat/sub-{subject}_hemi-{hemi}_midthickness.surf.gii", side
            )
            write_mesh(
                root
                / (
                    f"sub-{subject}/anat/sub-{subject}_hemi-{hemi}_space-{kind}_desc-reg_"
                    "sphere.surf.gii"
                ),
                5,
            )
    (root / "task-a_bold.json").write_text(
        json.dumps({} if kind == "cifti" else {"RepetitionTime": 2})
    )
    (root / "task-a_events.tsv").write_text("onset\tduration\n10\t12\n50\t12\n90\t12\n130\t12\n")
    return root


def copy_to_space(root, space):
    """Give a simulated study's runs in a second space too."""
    for path in list(root.glob(f"sub-*/func/*_space-{SPACE}_*")):
        shutil.copy(path, path.with_name(path.name.replace(SPACE, space)))
