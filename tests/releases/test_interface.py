"""A program written against a release keeps working."""

import dataclasses

import numpy as np

import bidsapp
from bidsapp.cli.parser import build_parser
from tests.releases.freeze import arguments, example, public_callables


def test_arguments_keep_their_names_places_and_defaults(release):
    for name, old in release["callables"].items():
        new = arguments(public_callables()[name])
        by_position = [one for one in old if one[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(by_position)] == by_position, name
        assert [one for one in old if one not in new] == [], name
        required = [one for one in new if one[2] is None and one not in old]
        assert required == [], name


def test_flags_keep_their_spellings_and_choices(release):
    actions = build_parser()._option_string_actions
    for flag, old in release["flags"].items():
        assert actions[flag].nargs == old["nargs"], flag
        assert set(old["choices"]) <= set(actions[flag].choices or ()), flag


def test_every_method_takes_its_old_settings_and_gives_its_old_attributes(release):
    data, adjacency = example()
    for method, old in release["fits"].items():
        settings = {key: value for key, value in old["settings"].items() if key != "fitted"}
        if method == "individual":
            settings["atlas"] = np.arange(48) // 16
        fit = bidsapp.parcellate(data, adjacency, t_r=2.0, **settings)
        assert {
            key: fit.settings[key] for key in old["settings"] if key != "fitted"
        }.items() <= settings.items()
        assert old["settings"]["fitted"].keys() <= fit.settings["fitted"].keys(), method
        assert set(release["fields"]) <= {field.name for field in dataclasses.fields(fit)}
        assert fit.n_parcels == fit.labels.max() + 1
        for name in ("traces", "node_maps", "tables"):
            assert set(old[name]) <= getattr(fit, name).keys(), method


def test_a_group_atlas_keeps_its_attributes(release):
    fields = {field.name for field in dataclasses.fields(bidsapp.GroupAtlas)}
    assert set(release.get("atlas_fields", ["labels"])) <= fields


def test_the_estimator_keeps_its_attributes(frozen):
    images = sorted(frozen.glob("study/derivatives/fmriprep/sub-01/func/*bold.nii.gz"))
    fit = bidsapp.Parcellator("ward", 3, mask_strategy="background").fit(images)
    assert fit.labels_img_.shape == fit.mask_img_.shape
    assert fit.connectivity_.shape[0] == len(fit.parcellation_.labels)
    assert fit.n_elements_ == 3
