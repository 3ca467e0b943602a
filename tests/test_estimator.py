import nibabel as nib
import numpy as np
import pytest
from nilearn.maskers import NiftiMasker, SurfaceMasker
from nilearn.regions import Parcellations
from nilearn.surface import InMemoryMesh, SurfaceImage
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.metrics import adjusted_mutual_info_score as ami
from sklearn.utils import estimator_checks

from bidsapp import Parcellator
from tests.layouts import write_mesh
from tests.support import simulated


@pytest.fixture(params=["volume", "surface"])
def case(request, tmp_path):
    """Two images, their mask, the true labels, and a function from an image to nodes × maps."""
    data, _, truth = simulated(shape=(12, 12), n_parcels=5, signal_share=0.6, n_volumes=80)
    if request.param == "volume":
        imgs = [
            nib.Nifti1Image(part.reshape(12, 12, 1, -1) + 100, np.eye(4))
            for part in np.split(data, 2, 1)
        ]
        return (
            imgs,
            nib.Nifti1Image(np.ones((12, 12, 1), np.int8), np.eye(4)),
            truth,
            lambda img: img.get_fdata().reshape(144, -1),
        )
    write_mesh(tmp_path / "mesh.gii", 12)
    mesh = InMemoryMesh(*nib.load(tmp_path / "mesh.gii").agg_data())
    right, _, right_truth = simulated(1, (12, 12), 3, 80, 0.6)
    parts = zip(np.split(data, 2, 1), np.split(right, 2, 1), strict=True)
    imgs = [SurfaceImage({"left": mesh, "right": mesh}, {"left": a, "right": b}) for a, b in parts]

    def values(img):
        return np.concatenate(list(img.data.parts.values())).reshape(288, -1)

    return imgs, None, np.r_[truth, 5 + right_truth], values


@pytest.mark.filterwarnings("ignore")
def test_it_stands_in_for_nilearns_parcellations(case):
    imgs, mask, truth, values = case
    settings = {
        "n_parcels": int(truth.max()) + 1,
        "mask": mask,
        "smoothing_fwhm": None,
        "standardize": False,
        "verbose": 0,
    }
    theirs = Parcellations("ward", **settings).fit(imgs)
    ours = Parcellator(t_r=2.0, **settings).fit(imgs)
    assert type(ours.labels_img_) is type(theirs.labels_img_)
    assert np.unique(values(ours.labels_img_)).tolist() == list(range(1, truth.max() + 2))
    assert ami(truth, values(ours.labels_img_).ravel()) == pytest.approx(1)
    for given in (imgs, imgs[0]):
        assert np.shape(ours.transform(given)) == np.shape(theirs.transform(given))
    signals = ours.transform(imgs[0])
    painted = values(ours.inverse_transform(signals))
    np.testing.assert_allclose(
        painted, [values(imgs[0])[truth == label].mean(axis=0) for label in truth], atol=1e-3
    )
    assert len(ours.inverse_transform([signals, signals])) == 2


def test_confounds_cloning_and_errors(case, rng):
    imgs, mask, _, _ = case
    estimator = Parcellator("ward", 4, mask=mask, standardize=True)
    confounds = rng.standard_normal((40, 2))
    with pytest.raises(NotFittedError):
        estimator.transform(imgs)
    signals = clone(estimator).set_params(n_parcels=3).fit_transform(imgs[0], confounds=confounds)
    assert signals.shape == (40, 3)
    np.testing.assert_allclose(signals.T @ (confounds - confounds.mean(0)), 0, atol=1e-2)
    with pytest.raises(ValueError, match="1 confounds for 2 images"):
        estimator.fit(imgs, confounds=[confounds])


def test_the_mask_is_computed_from_files(study):
    fit = Parcellator(t_r=2.0, high_pass=0.01, mask_strategy="background").fit(
        str(study.derivatives / "sub-01/func/*bold.nii.gz")
    )
    np.testing.assert_array_equal(fit.labels_img_.get_fdata() > 0, study.atlas > 0)


def test_a_maskers_settings_are_used(case):
    imgs, mask, _, _ = case
    masker = (NiftiMasker if mask else SurfaceMasker)(mask, smoothing_fwhm=4, standardize=None).fit(
        imgs[0]
    )
    theirs, ours = (
        Parcellator("ward", 4, **one).fit(imgs)
        for one in ({"mask": masker}, {"mask": mask, "smoothing_fwhm": 4})
    )
    np.testing.assert_allclose(
        theirs.parcellation_.timecourses, ours.parcellation_.timecourses, atol=1e-4
    )
    np.testing.assert_allclose(
        theirs.masker_.transform(imgs[0]), masker.transform(imgs[0]), atol=1e-3
    )


def test_a_group_atlas_is_learned_and_adapted_from_images(case):
    imgs, mask, truth, values = case
    group = Parcellator("hierarchical", int(truth.max()) + 1, mask=mask).fit(imgs)
    assert ami(truth, values(group.labels_img_).ravel()) > 0.95
    for atlas in (group.atlas_, group.labels_img_, group.probabilities_img_):
        own = Parcellator(atlas=atlas, mask=group.mask_img_).fit(imgs[0])
        assert np.mean(values(own.labels_img_) == values(group.labels_img_)) > 0.95


# The other checks fit two-dimensional arrays, which are not images.
@pytest.mark.parametrize(
    "name",
    [
        "estimator_cloneable",
        "estimator_repr",
        "estimator_tags_renamed",
        "valid_tag_types",
        "no_attributes_set_in_init",
        "parameters_default_constructible",
        "get_params_invariance",
        "set_params",
        "do_not_raise_errors_in_init_or_set_params",
        "mixin_order",
        "transformers_unfitted",
    ],
)
def test_scikit_learns_checks(name):
    getattr(estimator_checks, f"check_{name}")("Parcellator", Parcellator())


def test_a_list_of_volumes_is_one_series():
    data, _, truth = simulated(shape=(12, 12), n_parcels=5, signal_share=0.6, n_volumes=40)
    volumes = [nib.Nifti1Image(one.reshape(12, 12, 1) + 100, np.eye(4)) for one in data.T]
    settings = {"n_parcels": 5, "mask": nib.Nifti1Image(np.ones((12, 12, 1), np.int8), np.eye(4))}
    ours, joined = (Parcellator(**settings).fit(x) for x in (volumes, nib.concat_images(volumes)))
    np.testing.assert_array_equal(ours.parcellation_.labels, joined.parcellation_.labels)
    assert ami(truth, ours.parcellation_.labels) > 0.95
    with pytest.raises(ValueError, match="not all on one grid"):
        Parcellator(**settings).fit([*volumes, volumes[0].slicer[1:]])


def test_volumes_that_are_fitted_as_one_series_are_transformed_as_one(rng):
    data = rng.standard_normal((4, 4, 2, 30))
    volumes = [nib.Nifti1Image(data[..., number], np.eye(4)) for number in range(30)]
    mask = nib.Nifti1Image(np.ones((4, 4, 2), np.int8), np.eye(4))
    estimator = Parcellator("ward", 3, mask=mask)
    signals = estimator.fit_transform(volumes)
    assert isinstance(signals, np.ndarray)
    labels = estimator.labels_img_.get_fdata()
    expected = [data[labels == label].mean(axis=0) for label in (1, 2, 3)]
    np.testing.assert_allclose(signals.T, expected, atol=1e-5)
    assert estimator.fit_transform(volumes, confounds=rng.normal(size=(30, 2))).shape == (30, 3)


@pytest.mark.parametrize("case", ["volume"], indirect=True)
def test_a_refit_keeps_nothing_of_another_method(case):
    def fitted_by(method):
        estimator.set_params(method=method).fit(imgs)
        return vars(estimator).keys() & {"parcellation_", "atlas_", "probabilities_img_"}

    imgs, mask, _, _ = case
    estimator = Parcellator(n_parcels=5, mask=mask)
    assert fitted_by("ward") == {"parcellation_"}
    assert fitted_by("hierarchical") == {"atlas_", "probabilities_img_"}
    assert fitted_by("ward") == {"parcellation_"}


@pytest.mark.parametrize("case", ["volume"], indirect=True)
@pytest.mark.parametrize("name", ["n_sweeps", "n_chains"])
def test_hierarchical_warns_of_what_it_ignores(name, case):
    imgs, mask, _, _ = case
    with pytest.warns(UserWarning, match=f'"hierarchical" ignores {name}'):
        Parcellator("hierarchical", 5, mask=mask, **{name: 2}).fit(imgs)
