"""`Parcellator`: `parcellate` for images, in the manner of nilearn's `Parcellations`."""

import os
from glob import glob
from typing import Any

import nibabel as nib
import numpy as np
from nilearn import image, masking, signal
from nilearn.maskers import NiftiLabelsMasker, NiftiMasker, SurfaceLabelsMasker
from nilearn.surface import SurfaceImage
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from bidsapp.errors import DataError, MissingInputError, UsageError
from bidsapp.graph.adjacency import from_faces, lattice
from bidsapp.images.cleaning import usable_nodes
from bidsapp.models.api import parcellate


def _listed(imgs: Any) -> list:
    if isinstance(imgs, str | os.PathLike) and not os.path.exists(imgs):  # noqa: PTH110
        matches = sorted(glob(os.fspath(imgs)))  # noqa: PTH207
        if not matches:
            raise MissingInputError(f"No file matches {imgs}: check the path.")
        return matches
    listed = list(imgs) if isinstance(imgs, list | tuple) else [imgs]
    if not listed:
        raise DataError("No images were given: pass one 4D or surface image, or a list of them.")
    return listed


def _per_image(confounds: Any, n_images: int) -> list:
    if confounds is None:
        return [None] * n_images
    listed = list(confounds) if isinstance(confounds, list | tuple) else [confounds]
    if len(listed) != n_images:
        raise UsageError(f"There are {len(listed)} confounds for {n_images} images: give one each.")
    return listed


def _vertex_values(img: SurfaceImage, parts: Any) -> np.ndarray:
    return np.concatenate([img.data.parts[part] for part in parts])


class Parcellator(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Learn a parcellation from volumes or nilearn surface images, and extract parcel signals.

    Parameters
    ----------
    method, n_parcels, t_r, n_sweeps, n_chains, random_state, n_jobs
        As for `parcellate`. Give `t_r` for the temporal prior; headers are not trusted for it.
    mask : image or fitted masker, optional
        By default it is computed from volumes by `mask_strategy`, and is all of a surface.
        Constant and non-finite nodes are always left out.
    smoothing_fwhm, standardize, detrend, low_pass, high_pass
        As in nilearn. Unlike there, the default is not to smooth.
    target_affine, target_shape, mask_strategy, mask_args
        As in nilearn's `NiftiMasker`; volumes only.
    options : dict, optional
        The method's own options.
    memory, memory_level, verbose
        Passed to the masker that `transform` uses.

    Attributes
    ----------
    labels_img_ : image
        Parcels from 1, and 0 outside the mask.
    mask_img_ : image
    connectivity_ : sparse matrix
        The adjacency of the nodes in the mask.
    parcellation_ : Parcellation
    """

    def __init__(
        self,
        method: str = "caesar",
        n_parcels: int | None = None,
        *,
        mask: Any = None,
        smoothing_fwhm: float | None = None,
        standardize: bool | str = False,
        detrend: bool = False,
        low_pass: float | None = None,
        high_pass: float | None = None,
        t_r: float | None = None,
        target_affine: Any = None,
        target_shape: Any = None,
        mask_strategy: str = "epi",
        mask_args: dict | None = None,
        n_sweeps: int | None = None,
        n_chains: int | None = None,
        options: dict | None = None,
        random_state: Any = 0,
        n_jobs: int = 1,
        memory: Any = None,
        memory_level: int = 0,
        verbose: int = 0,
    ) -> None:
        self.method = method
        self.n_parcels = n_parcels
        self.mask = mask
        self.smoothing_fwhm = smoothing_fwhm
        self.standardize = standardize
        self.detrend = detrend
        self.low_pass = low_pass
        self.high_pass = high_pass
        self.t_r = t_r
        self.target_affine = target_affine
        self.target_shape = target_shape
        self.mask_strategy = mask_strategy
        self.mask_args = mask_args
        self.n_sweeps = n_sweeps
        self.n_chains = n_chains
        self.options = options
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.memory = memory
        self.memory_level = memory_level
        self.verbose = verbose

    def _filters(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("detrend", "low_pass", "high_pass", "t_r")}

    def _given_mask(self) -> Any:
        if isinstance(self.mask, BaseEstimator):
            return getattr(self.mask, "mask_img_", None) or self.mask.mask_img
        return self.mask

    def _volume_mask(self, imgs: list) -> Any:
        def computed(img: Any) -> Any:
            names = ("target_affine", "target_shape", "mask_strategy", "mask_args")
            settings = {name: getattr(self, name) for name in names}
            return NiftiMasker(self._given_mask(), reports=False, **settings).fit(img).mask_img_

        if self._given_mask() is not None:
            return computed(None)
        return masking.intersect_masks(list(map(computed, imgs)), 0.5, connected=False)

    def _read(self, img: Any, mask: Any, inside: np.ndarray) -> np.ndarray:
        if isinstance(img, SurfaceImage):
            img = image.smooth_img(img, self.smoothing_fwhm) if self.smoothing_fwhm else img
            values = _vertex_values(img, mask.mesh.parts)
            if len(values) != len(inside):
                raise DataError("The images and the mask are not on one mesh: resample them.")
            return values.reshape(len(inside), -1)[inside]
        masker = NiftiMasker(
            mask, smoothing_fwhm=self.smoothing_fwhm, standardize=None, reports=False
        )
        return np.atleast_2d(masker.fit().transform(img)).T

    def fit(self, imgs: Any, y: None = None, confounds: Any = None) -> "Parcellator":
        """Fit one parcellation to an image, or jointly to a list of runs or participants."""
        imgs = _listed(imgs)
        if on_surface := isinstance(imgs[0], SurfaceImage):
            mask = self._given_mask()
            if mask is None:
                ones = {part: np.ones(len(values)) for part, values in imgs[0].data.parts.items()}
                mask = SurfaceImage(imgs[0].mesh, ones)
            inside = _vertex_values(mask, mask.mesh.parts).ravel() != 0
        else:
            mask = self._volume_mask(imgs)
            inside = image.get_data(mask).ravel() != 0
        runs = [self._read(img, mask, inside) for img in imgs]
        usable = np.all([usable_nodes(run) for run in runs], axis=0)
        if not usable.any():
            raise DataError("Nothing in the mask varies over time: check the mask and the images.")
        sites = np.flatnonzero(inside)[usable]
        for position, regressors in enumerate(_per_image(confounds, len(imgs))):
            runs[position] = runs[position][usable]
            if regressors is not None or self.detrend or self.low_pass or self.high_pass:
                series = runs[position].T
                runs[position] = signal.clean(
                    series, confounds=regressors, standardize=None, **self._filters()
                ).T

        self.connectivity_ = (
            _mesh_adjacency(mask, sites) if on_surface else lattice(mask.shape, sites).matrix()
        )
        names = ("n_parcels", "t_r", "n_sweeps", "n_chains", "random_state", "n_jobs")
        settings = {name: getattr(self, name) for name in names} | (self.options or {})
        self.parcellation_ = parcellate(runs, self.connectivity_, self.method, **settings)
        labels = np.zeros(len(inside), np.int32)
        labels[sites] = self.parcellation_.labels + 1
        self.labels_img_ = _image_like(mask, labels)
        self.mask_img_ = _image_like(mask, (labels > 0).astype(np.int8))
        self.n_elements_ = self.parcellation_.n_parcels
        return self

    def _masker(self) -> Any:
        check_is_fitted(self)
        kind = (
            SurfaceLabelsMasker if isinstance(self.labels_img_, SurfaceImage) else NiftiLabelsMasker
        )
        return kind(
            self.labels_img_,
            smoothing_fwhm=self.smoothing_fwhm,
            standardize="zscore_sample" if self.standardize is True else self.standardize or None,
            memory=self.memory,
            memory_level=self.memory_level,
            verbose=self.verbose,
            reports=False,
            **self._filters(),
        ).fit()

    def transform(self, imgs: Any, confounds: Any = None) -> np.ndarray | list[np.ndarray]:
        """Return volumes × parcels signals: one array for one image, else a list."""
        imgs = _listed(imgs)
        pairs = zip(imgs, _per_image(confounds, len(imgs)), strict=True)
        signals = [self._masker().transform(img, confounds=regressors) for img, regressors in pairs]
        return signals[0] if len(signals) == 1 else signals

    def fit_transform(self, imgs: Any, y: None = None, confounds: Any = None) -> Any:
        return self.fit(imgs, confounds=confounds).transform(imgs, confounds)

    def inverse_transform(self, signals: Any) -> Any:
        """Paint parcel signals back into an image, or a list of them into a list."""
        listed = signals if isinstance(signals, list | tuple) else [signals]
        imgs = [self._masker().inverse_transform(np.asarray(one)) for one in listed]
        return imgs[0] if len(imgs) == 1 else imgs


def _mesh_adjacency(mask: SurfaceImage, sites: np.ndarray) -> sparse.csr_matrix:
    blocks = [
        from_faces(np.asarray(mesh.faces), mesh.n_vertices).matrix()
        for mesh in mask.mesh.parts.values()
    ]
    return sparse.block_diag(blocks, "csr")[sites][:, sites]


def _image_like(mask: Any, values: np.ndarray) -> Any:
    if not isinstance(mask, SurfaceImage):
        return nib.Nifti1Image(values.reshape(mask.shape), mask.affine)
    stops = np.cumsum([mesh.n_vertices for mesh in mask.mesh.parts.values()])
    return SurfaceImage(
        mask.mesh, dict(zip(mask.mesh.parts, np.split(values, stops[:-1]), strict=True))
    )
