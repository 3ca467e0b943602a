"""An adapted atlas's labels: the second fit's model, and the labels that are taken from it.

The first fit is calibrated. But where connectivity also changes within parcels, as in real brains,
labels hold better in new data if the data count for more, and neighbours hold each other back.
"""

import numpy as np
from scipy import sparse

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import connected_parts, count_parcels
from bidsapp.models.atlas.options import AdaptationOptions
from bidsapp.models.atlas.posterior import MeanField, damp_patterns, most_similar_parcels
from bidsapp.models.atlas.prior import AtlasPrior, tidied

# The factor on the learned weight of the data, and the gain for each neighbour that agrees.
_PARCEL_WEIGHT_FACTOR = 8.0
_PARCEL_SMOOTHNESS = 1.2
# Networks are many steps wide, so their boundaries would wander far more between scans than those
# of parcels. Their data count for less, and their neighbours for more.
_NETWORK_WEIGHT_FACTOR = 1.8
_NETWORK_SMOOTHNESS = 1.8
# The nodes' mean correlation with their parcels in weak and in strong data.
_WEAK_AND_STRONG = (0.45, 0.65)
# The highest weight at each, interpolated between. Weak data scatter specks if they count for more
# than independent volumes would.
_HIGHEST_WEIGHTS = (1.0, 2.5)
# Under an atlas of probabilities: the prior odds of each distant parcel that a node is like.
_DISTANT_ODDS = 0.02
# There, the gain for each factor of e in a parcel's size keeps small ones from gathering specks.
_SIZE_GAIN = 1.3

# A parcel keeps this share of its size in the atlas, unless the evidence against it is strong.
_LEAST_SIZE_SHARE = 0.25
# Strong evidence, in nats: odds of about 150 in each of its nodes.
_STRONG_EVIDENCE = 5.0
# A parcel that is too small is favoured by this many nats at a time, so that it takes back no more
# nodes than it must.
_BONUS_STEP = 0.5

# A parcel can have a connected part in each hemisphere, so networks have more than this on average.
_MOST_PARTS_PER_PARCEL = 2
# Specks add parts but few nodes, so in networks the largest parts also hold under this share.
_LEAST_SHARE_IN_LARGEST_PARTS = 0.8


def are_networks(graph: Graph, labels: np.ndarray) -> bool:
    """Tell whether `labels` (n_nodes,) are more scattered than hemispheres and specks explain."""
    n_parcels = count_parcels(labels)
    parts = connected_parts(graph, labels)
    part_sizes = np.bincount(parts)
    largest_sizes = np.zeros(n_parcels, int)
    np.maximum.at(largest_sizes, labels, part_sizes[parts])
    if count_parcels(parts) <= _MOST_PARTS_PER_PARCEL * n_parcels:
        return False
    return largest_sizes.sum() < _LEAST_SHARE_IN_LARGEST_PARTS * len(labels)


def model_for_labels(
    calibrated: MeanField,
    options: AdaptationOptions,
    correlation: float,
    has_networks: bool,
    posterior: sparse.csr_matrix | None,
) -> MeanField:
    """Derive the second fit's model from the first's, whose data it overwrites.

    Parameters
    ----------
    calibrated
        The first fit's model, with its learned weight and prior.
    options
        Its `data_weight` and `smoothness`, if given, replace those that are chosen here.
    correlation
        The nodes' mean correlation with their parcels, in the first fit.
    has_networks
        Whether the atlas's parcels are networks.
    posterior : (n_nodes, n_parcels) sparse matrix, optional
        The first fit's probabilities. With them, nodes are also offered distant parcels.
    """
    if has_networks:
        weight_factor = _NETWORK_WEIGHT_FACTOR
        smoothness = _NETWORK_SMOOTHNESS
    else:
        weight_factor = _PARCEL_WEIGHT_FACTOR
        smoothness = _PARCEL_SMOOTHNESS
    if options.smoothness is not None:
        smoothness = options.smoothness
    highest_weight = float(np.interp(correlation, _WEAK_AND_STRONG, _HIGHEST_WEIGHTS))
    weight = options.data_weight or min(weight_factor * calibrated.weight, highest_weight)

    data = damp_patterns(calibrated.data)
    prior = calibrated.prior
    size_gain = 0.0
    if posterior is not None:
        prior = prior.with_distant(most_similar_parcels(data, posterior), _DISTANT_ODDS)
        size_gain = _SIZE_GAIN
    return MeanField(
        data=data,
        graph=calibrated.graph,
        prior=prior,
        noise=None,
        weight=weight,
        coupling=calibrated.coupling,
        smoothness=smoothness,
        size_gain=size_gain,
    )


def final_labels(
    graph: Graph,
    prior: AtlasPrior,
    log_posterior: np.ndarray,
    atlas: np.ndarray,
    remove_strays: bool,
) -> np.ndarray:
    """Take the likeliest labels, but give parcels that shrank far their likeliest nodes back.

    Parameters
    ----------
    graph, prior
        The nodes' neighbours, and their candidates.
    log_posterior : (n_nodes, n_candidates) array
    atlas : (n_nodes,) array
        The atlas's labels.
    remove_strays
        Whether to remove the connected parts that the atlas lacks.
    """
    is_atlas_parcel = prior.parcels == atlas[:, None]
    least_sizes = _LEAST_SIZE_SHARE * np.bincount(atlas)
    for _ in range(int(_STRONG_EVIDENCE / _BONUS_STEP) + 1):
        labels = tidied(graph, prior.best_labels(log_posterior), atlas, remove_strays)
        is_too_small = np.bincount(labels) < least_sizes
        if not is_too_small.any():
            break
        is_favoured = is_atlas_parcel & is_too_small[prior.parcels]
        log_posterior = log_posterior + np.float32(_BONUS_STEP) * is_favoured
    return labels
