"""The yardsticks: methods that take the number of parcels and give one answer."""

from bidsapp.core.agglomerate import ward_tree
from bidsapp.core.graph import random_parcels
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
    return Estimate(random_parcels(problem.graph, _count(problem), problem.rng(0)))
