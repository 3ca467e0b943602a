"""The yardsticks: methods that take the number of parcels and give one answer."""

import numpy as np

from bidsapp.core.agglomerate import ward_tree
from bidsapp.core.graph import count_parcels, pieces, spread_labels
from bidsapp.core.series import concatenate
from bidsapp.methods.problem import Estimate, Problem
from bidsapp.methods.scale import survey
from bidsapp.methods.start import no_room


def _count(problem: Problem) -> int:
    return problem.n_parcels or survey(problem).n_parcels


def ward(problem: Problem) -> Estimate:
    n_parcels, min_size = _count(problem), problem.options["min_parcel_size"] or 1
    tree = ward_tree(concatenate(problem.runs), problem.graph, min_size=min_size)
    if problem.n_parcels and tree.n_large < n_parcels:
        raise no_room(n_parcels, min_size)
    return Estimate(tree.cut(min(n_parcels, tree.n_large)))


def random(problem: Problem) -> Estimate:
    """Grow compact parcels from random seeds, at least one in each piece of the graph."""
    order = problem.rng(0).permutation(problem.n_nodes)
    piece = pieces(problem.graph)
    firsts = np.unique(piece[order], return_index=True)[1]
    n_parcels = max(_count(problem), count_parcels(piece))
    seeds = np.r_[order[firsts], np.delete(order, firsts)][:n_parcels]
    labels = np.full(problem.n_nodes, -1, np.int32)
    labels[seeds] = np.arange(n_parcels)
    return Estimate(spread_labels(problem.graph, labels))
