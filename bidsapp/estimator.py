"""`Parcellator`: `parcellate` for images, in the manner of nilearn's `Parcellations`."""

import warnings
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

# The parameters that nilearn's maskers and its `signal.clean` have in common with ours.
_CLEANING = ("detrend", "low_pass", "high_pass", "t_r", "standardize_confounds")
# The default mask has the voxels that are in more than this share of the images' masks.
_SHARE_OF_MASKS = 0.5
# The fitted attributes that not every method sets, so that a refit must remove them.
_OF_SOME_METHODS = ("parcellation_", "atlas_", "probabilities_img_")


class Parcellator(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Learn a parcellation from volumes or nilearn surface images, and extract parcel signals.

    It is used as nilearn's `Parcellations` is. Unlike that, it does not smooth by default, and it
    infers the number of parcels unless told.

    Parameters
    ----------
    method : str, default="caesar"
        A method of `parcellate`; or "hierarchical", which takes each image as a participant and
        calls `group_atlas`.
    n_parcels : int, optional
        The number of parcels. By default it is inferred.
    mask : image, path or fitted masker, optional
        By default it is computed from volumes by `mask_strategy`, and is all of a surface.
        Constant and non-finite nodes are always left out. A masker's settings for smoothing,
        cleaning and masking stand in for those below that are left at their defaults.
    smoothing_fwhm : float, optional
        The width in mm of the smoothing in `fit` and `transform`.
    standardize : bool or str, default=False
        How `transform` scales the signals, as in nilearn; True is "zscore_sample". It does not
        change the fit, which z-scores each node anyway.
    detrend : bool, default=False
        Whether to remove a linear trend from each series.
    low_pass, high_pass : float, optional
        The cut-offs of nilearn's temporal filter, in Hz. They need `t_r`.
    t_r : float, optional
        Seconds between volumes, for the filter and the temporal prior. It is never taken from the
        headers. Without it, volumes are modelled as independent.
    target_affine : (3, 3) or (4, 4) array, optional
        The grid to resample to, as in nilearn's `NiftiMasker`. Volumes only.
    target_shape : tuple of three int, optional
        The shape of that grid.
    mask_strategy : str, default="epi"
        How `NiftiMasker` computes each image's mask, if `mask` is not given. The voxels in more
        than half of these masks are used. Volumes only.
    mask_args : dict, optional
        Further arguments for computing those masks.
    n_sweeps, n_chains : int, optional
        The length and the number of chains, as for `parcellate`. "hierarchical" ignores them,
        with a warning.
    options : dict, optional
        The method's own options.
    random_state : int, numpy generator or None, default=0
        The same seed gives the same result for any `n_jobs`.
    n_jobs : int, default=1
        Threads; -1 uses every core.
    memory : joblib.Memory, str or path, optional
        The cache of `masker_`, and of the masker that `transform` uses. The fit is not cached.
    memory_level : int, default=0
        How much those maskers cache.
    verbose : int, default=0
        How much those maskers print.
    standardize_confounds : bool, default=True
        Whether confounds are z-scored before they are removed.
    atlas : image or GroupAtlas, optional
        Parcels to adapt to the data: labels from 1, or 4D probabilities. Nodes outside all of them
        are left out. A `GroupAtlas` must be on the nodes of `mask`. Leave `method` and `n_parcels`
        at their defaults.

    Attributes
    ----------
    labels_img_ : image
        Parcels from 1, and 0 outside the mask.
    mask_img_ : image
        The nodes that were parcellated.
    n_elements_ : int
        The number of parcels in `labels_img_`.
    connectivity_ : sparse matrix of shape (n_nodes, n_nodes)
        The adjacency of the nodes in the mask.
    masker_ : NiftiMasker or SurfaceMasker
        Reads the nodes of `mask_img_`.
    parcellation_ : Parcellation
        What `parcellate` returned. For every method but "hierarchical".
    atlas_ : GroupAtlas
        What `group_atlas` returned. Only for "hierarchical".
    probabilities_img_ : image
        Each parcel's probability, with a volume for each parcel. Only for "hierarchical".

    See Also
    --------
    parcellate : The same fit, on arrays.
    group_atlas : The fit of the method "hierarchical", on arrays.
    nilearn.regions.Parcellations : The estimator that this one stands in for.

    Examples
    --------
    A slice of 6 × 6 voxels, whose two sides each have their own signal:

    >>> import nibabel as nib
    >>> import numpy as np
    >>> from bidsapp import Parcellator
    >>> rng = np.random.default_rng(0)
    >>> signals = np.repeat(rng.standard_normal((2, 1, 1, 40)), 3, axis=0)
    >>> img = nib.Nifti1Image(signals + 0.3 * rng.standard_normal((6, 6, 1, 40)), np.eye(4))
    >>> mask = nib.Nifti1Image(np.ones((6, 6, 1), np.int8), np.eye(4))
    >>> parcellator = Parcellator("ward", n_parcels=2, mask=mask).fit(img)
    >>> np.bincount(parcellator.parcellation_.labels).tolist()
    [18, 18]
    >>> parcellator.transform(img).shape
    (40, 2)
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
        """Tell scikit-learn that the input is images, and not a two-dimensional array."""
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        return tags

    def fit(self, imgs: Any, y: None = None, confounds: Any = None) -> "Parcellator":
        """Fit one parcellation to an image, or jointly to a list of runs or participants.

        Parameters
        ----------
        imgs : image, path, glob pattern, or list of images or paths
            4D volumes, or nilearn surface images. A list of 3D volumes, such as task estimates, is
            taken as one series.
        y : None
            Ignored. It is there for scikit-learn's pipelines.
        confounds : array, DataFrame or path, or a list with one for each image, optional
            Regressors of shape (n_volumes, n_confounds), to remove before the fit.

        Returns
        -------
        self : Parcellator
            The fitted estimator.

        Raises
        ------
        ValueError
            If no node in the mask varies over time, if there are not as many confounds as images,
            or if the atlas or the other settings do not fit the data.

        See Also
        --------
        transform : Extract the signals of the fitted parcels.

        Examples
        --------
        >>> import nibabel as nib
        >>> import numpy as np
        >>> from bidsapp import Parcellator
        >>> img = nib.Nifti1Image(np.random.default_rng(0).normal(size=(4, 4, 2, 30)), np.eye(4))
        >>> mask = nib.Nifti1Image(np.ones((4, 4, 2), np.int8), np.eye(4))
        >>> parcellator = Parcellator("ward", n_parcels=3, mask=mask).fit(img)
        >>> parcellator.n_elements_, parcellator.labels_img_.shape
        (3, (4, 4, 2))
        """
        imgs = as_series(listed(imgs))
        mask = self._mask(imgs)
        inside = _sites_inside(mask)
        runs = [self._read(img, mask, inside) for img in imgs]

        usable = np.all([usable_nodes(run) for run in runs], axis=0)
        atlas = None
        if self.atlas is not None:
            atlas = self._atlas_rows(mask, inside)
            usable &= atlas.getnnz(axis=1) > 0
            atlas = atlas[usable]
        if not usable.any():
            raise DataError(
                "Nothing in the mask varies over time: check the mask, the images and any atlas."
            )
        sites = np.flatnonzero(inside)[usable]
        # Each run is replaced in its turn, so that only one is held twice.
        for position, regressors in enumerate(per_image(confounds, len(imgs))):
            runs[position] = self._cleaned(runs[position][usable], regressors)

        self.connectivity_ = _adjacency(mask, sites)
        result = self._fit_nodes(runs, atlas)
        self._store_images(result, mask, sites, n_sites=len(inside))
        return self

    def transform(self, imgs: Any, confounds: Any = None) -> np.ndarray | list[np.ndarray]:
        """Extract each parcel's mean signal, with the estimator's smoothing and cleaning.

        Parameters
        ----------
        imgs : image, path, glob pattern, or list of images or paths
            Volumes or surface images, as in the fit. Each is transformed by itself.
        confounds : array, DataFrame or path, or a list with one for each image, optional
            Regressors of shape (n_volumes, n_confounds), to remove from the signals.

        Returns
        -------
        signals : array of shape (n_volumes, n_parcels), or a list of them
            One array for one image, even if that came in a list.

        Raises
        ------
        sklearn.exceptions.NotFittedError
            If `fit` has not been called.
        ValueError
            If there are not as many confounds as images.

        See Also
        --------
        inverse_transform : Turn signals back into an image.

        Examples
        --------
        >>> import nibabel as nib
        >>> import numpy as np
        >>> from bidsapp import Parcellator
        >>> img = nib.Nifti1Image(np.random.default_rng(0).normal(size=(4, 4, 2, 30)), np.eye(4))
        >>> mask = nib.Nifti1Image(np.ones((4, 4, 2), np.int8), np.eye(4))
        >>> parcellator = Parcellator("ward", n_parcels=3, mask=mask).fit(img)
        >>> [signals.shape for signals in parcellator.transform([img, img])]
        [(30, 3), (30, 3)]
        """
        imgs = listed(imgs)
        signals = []
        for img, regressors in zip(imgs, per_image(confounds, len(imgs)), strict=True):
            signals.append(self._labels_masker().transform(img, confounds=regressors))
        if len(signals) == 1:
            return signals[0]
        return signals

    def fit_transform(self, imgs: Any, y: None = None, confounds: Any = None) -> Any:
        """Fit a parcellation, and extract its parcels' signals from the same images.

        Parameters
        ----------
        imgs : image, path, glob pattern, or list of images or paths
            4D volumes, or nilearn surface images. A list of 3D volumes is taken as one series in
            both steps.
        y : None
            Ignored. It is there for scikit-learn's pipelines.
        confounds : array, DataFrame or path, or a list with one for each image, optional
            Regressors of shape (n_volumes, n_confounds), to remove in both steps.

        Returns
        -------
        signals : array of shape (n_volumes, n_parcels), or a list of them
            One array for one image.

        See Also
        --------
        fit, transform : The two steps.

        Examples
        --------
        >>> import nibabel as nib
        >>> import numpy as np
        >>> from bidsapp import Parcellator
        >>> img = nib.Nifti1Image(np.random.default_rng(0).normal(size=(4, 4, 2, 30)), np.eye(4))
        >>> mask = nib.Nifti1Image(np.ones((4, 4, 2), np.int8), np.eye(4))
        >>> Parcellator("ward", n_parcels=3, mask=mask).fit_transform(img).shape
        (30, 3)
        """
        imgs = as_series(listed(imgs))
        return self.fit(imgs, confounds=confounds).transform(imgs, confounds)

    def inverse_transform(self, signals: Any) -> Any:
        """Make an image in which each node has the signal of its parcel.

        Parameters
        ----------
        signals : array of shape (n_volumes, n_parcels), or a list of them
            As `transform` returns them. A list or tuple is always taken as one array for each
            image.

        Returns
        -------
        imgs : image, or a list of them
            One image for one array, with 0 outside the mask.

        Raises
        ------
        sklearn.exceptions.NotFittedError
            If `fit` has not been called.

        See Also
        --------
        transform : Extract the signals.

        Examples
        --------
        >>> import nibabel as nib
        >>> import numpy as np
        >>> from bidsapp import Parcellator
        >>> img = nib.Nifti1Image(np.random.default_rng(0).normal(size=(4, 4, 2, 30)), np.eye(4))
        >>> mask = nib.Nifti1Image(np.ones((4, 4, 2), np.int8), np.eye(4))
        >>> parcellator = Parcellator("ward", n_parcels=3, mask=mask).fit(img)
        >>> parcellator.inverse_transform(parcellator.transform(img)).shape
        (4, 4, 2, 30)
        """
        if not isinstance(signals, list | tuple):
            signals = [signals]
        imgs = [self._labels_masker().inverse_transform(np.asarray(array)) for array in signals]
        if len(imgs) == 1:
            return imgs[0]
        return imgs

    def _settings(self, *names: str) -> dict[str, Any]:
        """Return these parameters. A masker in `mask` provides those left at their defaults."""
        of_masker = {}
        if isinstance(self.mask, BaseEstimator):
            of_masker = self.mask.get_params()
        of_estimator = self.get_params(deep=False)
        parameters = signature(Parcellator).parameters
        settings = {}
        for name in names:
            value = of_estimator[name]
            if np.array_equal(value, parameters[name].default):
                value = of_masker.get(name, value)
            settings[name] = value
        return settings

    def _masker_settings(self) -> dict[str, Any]:
        """Return the arguments of `masker_`, and of the masker that extracts parcel signals."""
        settings = self._settings("smoothing_fwhm", "standardize", *_CLEANING)
        if settings["standardize"] is True:
            settings["standardize"] = "zscore_sample"
        elif not settings["standardize"]:
            settings["standardize"] = None
        settings["memory"] = self.memory
        settings["memory_level"] = self.memory_level
        settings["verbose"] = self.verbose
        settings["reports"] = False
        return settings

    def _users_mask(self) -> Any:
        """Return the image that `mask` is or holds, or None."""
        if not isinstance(self.mask, BaseEstimator):
            return self.mask
        fitted_mask = getattr(self.mask, "mask_img_", None)
        return fitted_mask or self.mask.mask_img

    def _mask(self, imgs: list) -> Any:
        """Return the user's mask, or else the default one for these images."""
        if not isinstance(imgs[0], SurfaceImage):
            return self._volume_mask(imgs)
        ones = {part: np.ones(len(values)) for part, values in imgs[0].data.parts.items()}
        return self._users_mask() or SurfaceImage(imgs[0].mesh, ones)

    def _volume_mask(self, imgs: list) -> Any:
        users_mask = self._users_mask()
        settings = self._settings("target_affine", "target_shape", "mask_strategy", "mask_args")
        if users_mask is not None:
            return NiftiMasker(users_mask, reports=False, **settings).fit().mask_img_
        masks = [NiftiMasker(reports=False, **settings).fit(img).mask_img_ for img in imgs]
        return masking.intersect_masks(masks, _SHARE_OF_MASKS, connected=False)

    def _read(self, img: Any, mask: Any, inside: np.ndarray) -> np.ndarray:
        """Return (n_inside, n_volumes), smoothed if asked, for the (n_sites,) flags `inside`."""
        fwhm = self._settings("smoothing_fwhm")["smoothing_fwhm"]
        if isinstance(img, SurfaceImage):
            if fwhm:
                img = image.smooth_img(img, fwhm)
            return values_on(img, mask)[inside]
        masker = NiftiMasker(mask, standardize=None, reports=False, smoothing_fwhm=fwhm)
        return np.atleast_2d(masker.fit().transform(img)).T

    def _cleaned(self, run: np.ndarray, confounds: Any) -> np.ndarray:
        """Filter (n_nodes, n_volumes) and remove the confounds, as far as either is asked for."""
        cleaning = self._settings(*_CLEANING)
        is_filtered = any(cleaning[name] for name in ("detrend", "low_pass", "high_pass"))
        if confounds is None and not is_filtered:
            return run
        return signal.clean(run.T, confounds=confounds, standardize=None, **cleaning).T

    def _atlas_rows(self, mask: Any, inside: np.ndarray) -> sparse.csr_matrix:
        """Return the atlas at the sites that are flagged in (n_sites,) `inside`.

        It is (n_inside, n_parcels) probabilities, or (n_inside, 1) labels from 1.
        """
        if not isinstance(self.atlas, GroupAtlas):
            values = np.nan_to_num(values_on(self.atlas, mask)[inside])
            values = values.clip(0)
            return sparse.csr_matrix(values)
        if len(self.atlas.labels) != inside.sum():
            raise DataError(
                f"The atlas has {len(self.atlas.labels)} nodes and the mask {inside.sum()}: give "
                "the mask_img_ that it was learned in as mask."
            )
        return self.atlas.probabilities

    def _fit_nodes(self, runs: list[np.ndarray], atlas: sparse.csr_matrix | None) -> Any:
        """Fit (n_nodes, n_volumes) runs, and store and return `atlas_` or `parcellation_`.

        `atlas` has a row for each node, as from `_atlas_rows`.
        """
        for name in _OF_SOME_METHODS:
            if hasattr(self, name):
                delattr(self, name)
        settings = self._settings("t_r")
        settings["n_parcels"] = self.n_parcels
        settings["random_state"] = self.random_state
        settings["n_jobs"] = self.n_jobs
        settings.update(self.options or {})
        if self.method == "hierarchical" and atlas is None:
            for name in ("n_sweeps", "n_chains"):
                if getattr(self, name) is not None:
                    warnings.warn(f'"hierarchical" ignores {name}: leave it out.', stacklevel=3)
            self.atlas_ = group_atlas(runs, self.connectivity_, **settings)
            return self.atlas_
        if atlas is not None:
            if atlas.shape[1] > 1:
                settings["atlas"] = atlas
            else:
                # An image counts its labels from 1, and `parcellate` from 0.
                settings["atlas"] = atlas.toarray()[:, 0] - 1
        settings.setdefault("n_sweeps", self.n_sweeps)
        settings.setdefault("n_chains", self.n_chains)
        self.parcellation_ = parcellate(runs, self.connectivity_, self.method, **settings)
        return self.parcellation_

    def _store_images(self, result: Any, mask: Any, sites: np.ndarray, n_sites: int) -> None:
        """Set the other fitted attributes, from a result whose nodes are at (n_nodes,) `sites`."""

        def as_image(by_node: np.ndarray) -> Any:
            by_site = np.zeros((n_sites, *by_node.shape[1:]), by_node.dtype)
            by_site[sites] = by_node
            return image_like(mask, by_site)

        self.labels_img_ = as_image((result.labels + 1).astype(np.int32))
        self.mask_img_ = as_image(np.ones(len(sites), np.int8))
        masker_class = SurfaceMasker if isinstance(mask, SurfaceImage) else NiftiMasker
        self.masker_ = masker_class(self.mask_img_, **self._masker_settings()).fit()
        self.n_elements_ = len(np.unique(result.labels))
        if isinstance(result, GroupAtlas):
            self.probabilities_img_ = as_image(result.probabilities.toarray())

    def _labels_masker(self) -> Any:
        """Return a fitted masker that averages over each parcel."""
        check_is_fitted(self)
        settings = self._masker_settings()
        if isinstance(self.labels_img_, SurfaceImage):
            return SurfaceLabelsMasker(self.labels_img_, **settings).fit()
        return NiftiLabelsMasker(self.labels_img_, **settings).fit()


def _sites_inside(mask: Any) -> np.ndarray:
    """Return (n_sites,) flags for the voxels or vertices in a mask."""
    if isinstance(mask, SurfaceImage):
        return vertex_values(mask, mask.mesh.parts).ravel() != 0
    return image.get_data(mask).ravel() != 0


def _adjacency(mask: Any, sites: np.ndarray) -> sparse.csr_matrix:
    """Return (n_nodes, n_nodes) for the nodes at (n_nodes,) `sites` of the mask's grid."""
    if isinstance(mask, SurfaceImage):
        return mesh_adjacency(mask, sites)
    return lattice(mask.shape, sites).matrix()
