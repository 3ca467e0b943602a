import numpy as np

from bidsapp.glm.adaptive import PartialPooling, shrinkage
from bidsapp.graph.labels import random_parcels
from bidsapp.simulate.parcels import noise_field
from tests.support import volume_geometry

SHAPE = (30, 30, 1)


def weights_for(effect, noise, labels, rng):
    maps = noise * noise_field(SHAPE, 17, rng)
    maps[:, 0] += effect
    smoother = volume_geometry(SHAPE).smoother
    return PartialPooling.learned(
        {"a": maps}, np.ones(900, bool), labels[None], smoother
    ).described()


def test_weights_go_to_the_pooling_that_lies_nearest_the_true_effect(rng):
    labels = random_parcels(volume_geometry(SHAPE).graph, 20, rng)
    by_parcel = weights_for(rng.standard_normal(20)[labels], 1, labels, rng)
    assert by_parcel["ParcelMates"] > 0.6 > 0.15 > by_parcel["Node"]
    assert weights_for(rng.standard_normal(900), 0.1, labels, rng)["Node"] > 0.7


def test_only_effects_near_the_noise_are_shrunk(rng):
    maps, strong = noise_field(SHAPE, 17, rng), np.arange(900) < 300
    maps[strong, 0] += 10
    gains = shrinkage(maps, volume_geometry(SHAPE).smoother)
    assert gains[:200].min() > 0.95
    assert 0.2 < gains[450:].mean() < 0.3
