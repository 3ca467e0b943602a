"""How well the chains of a fit agree."""

from itertools import combinations

import numpy as np

from bidsapp.evaluation.agreement import agreement
from bidsapp.models.result import Parcellation


def split_rhat(traces: np.ndarray) -> float:
    """Return the split R-hat of chains × draws.

    It is infinite for chains that are frozen apart, and NaN with too few draws or if nothing
    varies, as for a fixed number of parcels.
    """
    n = traces.shape[1] // 2
    if n < 2:
        return np.nan
    parts = np.vstack([traces[:, :n], traces[:, -n:]]).astype(float)
    within, between = parts.var(axis=1, ddof=1).mean(), parts.mean(axis=1).var(ddof=1)
    if within == 0:
        return np.inf if between > 0 else np.nan
    return float(np.sqrt((n - 1) / n + between / within))


def convergence(fit: Parcellation) -> list[dict]:
    """Compare chains over the second half of their sweeps, and by their last samples."""
    if not fit.traces:
        return []
    n_chains, n_sweeps = fit.traces["n_parcels"].shape
    last = [chain[-1] for chain in np.array_split(fit.samples, n_chains)][:4]
    pairs = [agreement(*pair)["ami"] for pair in combinations(last, 2)]
    row = {
        f"rhat_{name}": split_rhat(trace[:, n_sweeps // 2 :]) for name, trace in fit.traces.items()
    }
    between = float(np.mean(pairs)) if pairs else np.nan
    return [
        {
            "n_chains": n_chains,
            "n_sweeps": n_sweeps,
            "between_chain_ami": between,
            **row,
            **{
                key: fit.settings["fitted"][key]
                for key in ("converged", "settled", "rise_per_node")
            },
        }
    ]
