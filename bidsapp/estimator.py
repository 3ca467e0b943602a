"""`Parcellator`: `parcellate` for images, in the manner of nilearn's `Parcellations`."""

from inspect import signature
from typing import Any

import numpy as np
from nilearn import image, masking, signal
from nilearn.maskers import NiftiLabelsMasker, NiftiMasker, SurfaceLabelsMasker, SurfaceMasker
from nilearn.surface import SurfaceImage
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from bidsapp.errors import DataError
from bidsapp.graph.adjacency import lattice
from bidsapp.images.cleaning import usable_nodes
from bidsapp.images.in_memory import (
    as_series,
    image_like,
    listed,
    mesh_adjacency,
    per_image,
    values_on,
    vertex_values,
)
from bidsapp.models.api import parcellate
from bidsapp.models.atlas.hierarchical import GroupAtlas
from bidsapp.models.group import group_atlas

_CLEANING = ("detrend", "low_pass", "high_pass", "t_r", "standardize_confounds")


class Parcellator(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Learn a parcellation from volumes or nilearn surface images, and extract parcel signals.

    Parameters
    ----------
    method, n_parcels, t_r, n_sweeps, n_chains, random_state, n_jobs
        As for `parcellate`. Give `t_r` for the temporal prior; headers are not trusted for it.
        The method `hierarchical` takes each image as a participant, and calls `group_atlas`.
    atlas : image or GroupAtlas, optional
        Labels or 4D probabilities to adapt. A `GroupAtlas` must be on the nodes of `mask`.
    mask : image or fitted masker, optional
        By default it is computed from volumes by `mask_strategy`, and is all of a surface.
        Constant and non-finite nodes are always left out. A masker's settings stand in for those
        below that are left at their defaults.
    smoothing_fwhm, standardize, standardize_confounds, detrend, low_pass, high_pass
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
    masker_ : NiftiMasker or SurfaceMasker
        Reads the nodes of `mask_img_`.
    parcellation_ : Parcellation
        For every method but `hierarchical`.
    atlas_ : GroupAtlas
    probabilities_img_ : image
        For `hierarchical`; the image has a volume for each parcel.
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
        standardize_confounds: bool = True,
        atlas: Any = None,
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
        self.standardize_confounds = standardize_confounds
        self.atlas = atlas

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        return tags

    def _settings(self, *names: str) -> dict[str, Any]:
        """Return our own values, or a given masker's for those that are at their defaults."""
        theirs = self.mask.get_params() if isinstance(self.mask, BaseEstimator) else {}
        ours, defaults = self.get_params(deep=False), signature(Parcellator).parameters

        def is_default(name: str) -> bool:
            return np.array_equal(ours[name], defaults[name].default)

        return {
            name: theirs.get(name, ours[name]) if is_default(name) else ours[name] for name in names
        }

    def _masker_settings(self) -> dict[str, Any]:
        settings = self._settings("smoothing_fwhm", "standardize", *_CLEANING)
        standardize = (
            "zscore_sample" if settings["standardize"] is True else settings["standardize"] or None
        )
        caching = {name: getattr(self, name) for name in ("memory", "memory_level", "verbose")}
        return settings | caching | {"standardize": standardize, "reports": False}

    def _given_mask(self) -> Any:
        if isinstance(self.mask, BaseEstimator):
            return getattr(self.mask, "mask_img_", None) or self.mask.mask_img
        return self.mask

    def _volume_mask(self, imgs: list) -> Any:
        def computed(img: Any) -> Any:
            settings = self._settings("target_affine", "target_shape", "mask_strategy", "mask_args")
            return NiftiMasker(self._given_mask(), reports=False, **settings).fit(img).mask_img_

        if self._given_mask() is not None:
            return computed(None)
        return masking.intersect_masks(list(map(computed, imgs)), 0.5, connected=False)

    def _mask(self, imgs: list) -> Any:
        if not isinstance(imgs[0], SurfaceImage):
            return self._volume_mask(imgs)
        ones = {part: np.ones(len(values)) for part, values in imgs[0].data.parts.items()}
        return self._given_mask() or SurfaceImage(imgs[0].mesh, ones)

    def _read(self, img: Any, mask: Any, inside: np.ndarray) -> np.ndarray:
        smoothing = self._settings("smoothing_fwhm")
        if isinstance(img, SurfaceImage):
            fwhm = smoothing["smoothing_fwhm"]
            return values_on(image.smooth_img(img, fwhm) if fwhm else img, mask)[inside]
        masker = NiftiMasker(mask, standardize=None, reports=False, **smoothing)
        return np.atleast_2d(masker.fit().transform(img)).T

    def _cleaned(self, run: np.ndarray, confounds: Any) -> np.ndarray:
        filters = self._settings(*_CLEANING)
        if confounds is None and not any(
            filters[name] for name in ("detrend", "low_pass", "high_pass")
        ):
            return run
        return signal.clean(run.T, confounds=confounds, standardize=None, **filters).T

    def _atlas_rows(self, mask: Any, inside: np.ndarray) -> sparse.csr_matrix:
        """Return the atlas at the nodes `inside`: probabilities, or one column of labels."""
        if not isinstance(self.atlas, GroupAtlas):
            return sparse.csr_matrix(np.nan_to_num(values_on(self.atlas, mask)[inside]).clip(0))
        if len(self.atlas.labels) != inside.sum():
            raise DataError(
                f"The atlas has {len(self.atlas.labels)} nodes and the mask {inside.sum()}: give "
                "the mask_img_ that it was learned in as mask."
            )
        return self.atlas.probabilities

    def _fit_nodes(self, runs: list[np.ndarray], atlas: sparse.csr_matrix | None) -> Any:
        settings = self._settings("t_r") | {
            name: getattr(self, name) for name in ("n_parcels", "random_state", "n_jobs")
        }
        settings |= self.options or {}
        if self.method == "hierarchical" and atlas is None:
            self.atlas_ = group_atlas(runs, self.connectivity_, **settings)
            return self.atlas_
        if atlas is not None:
            settings["atlas"] = atlas if atlas.shape[1] > 1 else atlas.toarray()[:, 0] - 1
        settings = {"n_sweeps": self.n_sweeps, "n_chains": self.n_chains} | settings
        self.parcellation_ = parcellate(runs, self.connectivity_, self.method, **settings)
        return self.parcellation_

    def fit(self, imgs: Any, y: None = None, confounds: Any = None) -> "Parcellator":
        """Fit one parcellation to an image, or jointly to a list of runs or participants.

        A list of 3D volumes, such as task estimates, is taken as one series.
        """
        imgs = as_series(listed(imgs))
        mask = self._mask(imgs)
        on_surface = isinstance(mask, SurfaceImage)
        inside = (
            vertex_values(mask, mask.mesh.parts) if on_surface else image.get_data(mask)
        ).ravel() != 0
        runs = [self._read(img, mask, inside) for img in imgs]
        usable = np.all([usable_nodes(run) for run in runs], axis=0)
        atlas = None if self.atlas is None else self._atlas_rows(mask, inside)
        usable &= atlas is None or atlas.getnnz(axis=1) > 0
        if not usable.any():
            raise DataError(
                "Nothing in the mask varies over time: check the mask, the images and any atlas."
            )
        sites = np.flatnonzero(inside)[usable]
        for position, regressors in enumerate(per_image(confounds, len(imgs))):
            runs[position] = self._cleaned(runs[position][usable], regressors)
        self.connectivity_ = (
            mesh_adjacency(mask, sites) if on_surface else lattice(mask.shape, sites).matrix()
        )
        fit = self._fit_nodes(runs, None if atlas is None else atlas[usable])

        def as_image(values: np.ndarray) -> Any:
            everywhere = np.zeros((len(inside), *values.shape[1:]), values.dtype)
            everywhere[sites] = values
            return image_like(mask, everywhere)

        self.labels_img_ = as_image((fit.labels + 1).astype(np.int32))
        self.mask_img_ = as_image(np.ones(len(sites), np.int8))
        self.masker_ = (SurfaceMasker if on_surface else NiftiMasker)(
            self.mask_img_, **self._masker_settings()
        ).fit()
        self.n_elements_ = len(np.unique(fit.labels))
        if isinstance(fit, GroupAtlas):
            self.probabilities_img_ = as_image(fit.probabilities.toarray())
        return self

    def _masker(self) -> Any:
        check_is_fitted(self)
        kind = (
            SurfaceLabelsMasker if isinstance(self.labels_img_, SurfaceImage) else NiftiLabelsMasker
        )
        return kind(self.labels_img_, **self._masker_settings()).fit()

    def transform(self, imgs: Any, confounds: Any = None) -> np.ndarray | list[np.ndarray]:
        """Return volumes × parcels signals: one array for one image, else a list."""
        imgs = listed(imgs)
        pairs = zip(imgs, per_image(confounds, len(imgs)), strict=True)
        signals = [self._masker().transform(img, confounds=regressors) for img, regressors in pairs]
        return signals[0] if len(signals) == 1 else signals

    def fit_transform(self, imgs: Any, y: None = None, confounds: Any = None) -> Any:
        return self.fit(imgs, confounds=confounds).transform(imgs, confounds)

    def inverse_transform(self, signals: Any) -> Any:
        """Paint parcel signals back into an image, or a list of them into a list."""
        given = signals if isinstance(signals, list | tuple) else [signals]
        imgs = [self._masker().inverse_transform(np.asarray(one)) for one in given]
        return imgs[0] if len(imgs) == 1 else imgs
