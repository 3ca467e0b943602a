"""Images as nilearn passes them around: paths, volumes and surface images."""

import os
from glob import glob
from typing import Any

import nibabel as nib
import numpy as np
from nilearn import image
from nilearn.surface import SurfaceImage
from scipy import sparse

from bidsapp.errors import DataError, MissingInputError, UsageError
from bidsapp.graph.adjacency import from_faces


def _as_list(value: Any) -> list:
    if isinstance(value, list | tuple):
        return list(value)
    return [value]


def listed(imgs: Any) -> list:
    """Return `imgs` as a list: it is an image, a path, a pattern of paths, or a list or tuple."""
    if isinstance(imgs, str | os.PathLike) and not os.path.exists(imgs):  # noqa: PTH110
        matches = sorted(glob(os.fspath(imgs)))  # noqa: PTH207
        if not matches:
            raise MissingInputError(f"No file matches {imgs}: check the path.")
        return matches
    images = _as_list(imgs)
    if not images:
        raise DataError("No images were given: pass one 4D or surface image, or a list of them.")
    return images


def _n_volumes(img: Any) -> int:
    if isinstance(img, SurfaceImage):
        return int(np.prod(img.shape[1:]))
    if isinstance(img, str | os.PathLike):
        img = nib.load(img)
    return int(np.prod(img.shape[3:]))


def as_series(imgs: list) -> list:
    """Join `imgs` into one image if each is a single volume, and leave runs as they are."""
    if len(imgs) == 1 or any(_n_volumes(img) > 1 for img in imgs):
        return imgs
    try:
        return [image.concat_imgs(imgs)]
    except ValueError as error:
        raise DataError(
            "The single volumes are not all on one grid: resample them to the first, with "
            "nilearn's resample_to_img."
        ) from error


def per_image(confounds: Any, n_images: int) -> list:
    """Return `confounds` (None, one table, or a list of them) as a list of `n_images`."""
    if confounds is None:
        return [None] * n_images
    tables = _as_list(confounds)
    if len(tables) != n_images:
        raise UsageError(f"There are {len(tables)} confounds for {n_images} images: give one each.")
    return tables


def vertex_values(img: SurfaceImage, parts: Any) -> np.ndarray:
    """Return a row for each vertex of `img`, in the order of the hemispheres named in `parts`."""
    return np.concatenate([img.data.parts[part] for part in parts])


def mesh_adjacency(mask: SurfaceImage, sites: np.ndarray) -> sparse.csr_matrix:
    """Return the nodes × nodes adjacency of the (n_nodes,) `sites` on the mesh of `mask`."""
    blocks = [
        from_faces(np.asarray(mesh.faces), mesh.n_vertices).matrix()
        for mesh in mask.mesh.parts.values()
    ]
    return sparse.block_diag(blocks, "csr")[sites][:, sites]


def image_like(mask: Any, values: np.ndarray) -> Any:
    """Make an image of `values`, which have a row for every voxel or vertex of `mask`."""
    if not isinstance(mask, SurfaceImage):
        return nib.Nifti1Image(values.reshape(mask.shape + values.shape[1:]), mask.affine)
    stops = np.cumsum([mesh.n_vertices for mesh in mask.mesh.parts.values()])
    by_hemisphere = dict(zip(mask.mesh.parts, np.split(values, stops[:-1]), strict=True))
    return SurfaceImage(mask.mesh, by_hemisphere)


def values_on(img: Any, mask: Any) -> np.ndarray:
    """Return sites × volumes for every voxel or vertex of `mask`, from the nearest of `img`."""
    if isinstance(mask, SurfaceImage):
        if not isinstance(img, SurfaceImage) or img.mesh.n_vertices != mask.mesh.n_vertices:
            raise DataError(
                "The images, the mask and any atlas are not on one mesh: resample them."
            )
        return vertex_values(img, mask.mesh.parts).reshape(mask.mesh.n_vertices, -1)
    resampled = image.resample_to_img(img, mask, "nearest", force_resample=True, copy_header=True)
    return image.get_data(resampled).reshape(np.prod(mask.shape), -1)
