"""What a method refuses for the size of the data or for its options, whatever the data hold.

`parcellate` checks this before it fits, and the command while it plans, so also in a dry run.
"""

from typing import Any

from bidsapp.errors import UsageError

# The eigensolver of ncut holds several float64 copies of nodes × parcels.
MOST_EIGENVECTOR_VALUES = 5 * 10**7
# With D features, a node of gmm-full has D(D + 1) / 2 statistics, and a score costs D³.
MOST_FULL_COVARIANCE_FEATURES = 30


def require_feasible(
    method: str, options: Any, n_nodes: int, n_volumes: int, n_parcels: int | None
) -> None:
    """Raise a `UsageError` if a fit cannot be made.

    Parameters
    ----------
    method, options
        The method's name, and the dataclass of its options.
    n_nodes, n_volumes
        The shape of the data, with all runs side by side.
    n_parcels
        The number that was asked for, or None if it is to be inferred.
    """
    require_room(n_nodes, n_parcels, getattr(options, "min_parcel_size", None) or 1)
    if method in ("caesar", "ddcrp"):
        _require_consistent(method, options, n_parcels)
    if method == "gmm-full" and n_volumes > MOST_FULL_COVARIANCE_FEATURES:
        raise UsageError(
            f"gmm-full takes at most {MOST_FULL_COVARIANCE_FEATURES} features, and these data "
            f"have {n_volumes}: use gmm-diagonal, or reduce them first."
        )
    if method == "ncut" and n_nodes * (n_parcels or 1) > MOST_EIGENVECTOR_VALUES:
        raise UsageError(
            f"ncut needs an eigenvector per parcel, and nodes × parcels is over its limit of "
            f"{MOST_EIGENVECTOR_VALUES:,}: ask for fewer parcels, use a mask, or use ward."
        )


def require_room(n_nodes: int, n_parcels: int | None, min_size: int = 1) -> None:
    """Refuse a number of parcels, each of `min_size` nodes or more, that `n_nodes` cannot hold."""
    if n_parcels is None:
        return
    if n_parcels > n_nodes:
        raise UsageError(f"{n_nodes} nodes cannot make {n_parcels} parcels: ask for fewer.")
    if n_parcels * min_size > n_nodes:
        raise UsageError(
            f"{n_parcels} parcels of at least {min_size} nodes do not fit in {n_nodes} nodes: "
            "lower n_parcels or min_parcel_size."
        )


def _require_consistent(method: str, options: Any, n_parcels: int | None) -> None:
    """Refuse options of the ddCRP models that contradict each other."""
    if options.preset == "paper":
        published: dict[str, object] = {"calibrate": False, "granularity": 1}
        if method == "ddcrp":
            published["sampler"] = "independent"
        for name, value in published.items():
            if getattr(options, name) != value:
                raise UsageError(
                    f"The paper preset has {name}={value}: drop that option, or the preset."
                )
    if options.granularity != 1 and (n_parcels or not options.calibrate):
        raise UsageError(
            "granularity scales the number of parcels that the calibration infers: drop it, or "
            "drop n_parcels and calibrate=false."
        )
