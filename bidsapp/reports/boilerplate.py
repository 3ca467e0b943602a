"""The methods paragraph, and its references."""

from typing import Any

from bidsapp.images.cleaning import HIGH_PASS_SECONDS
from bidsapp.models.registry import ADAPTATION, METHODS

# The citation in the text, and the reference.
_REFERENCES = {
    "Janssen2016": (
        "Janssen et al., 2016",
        "Janssen RJ, Jylänki P, van Gerven MAJ (2016). Let's not waste time: using "
        "temporal information in Clustered Activity Estimation with Spatial Adjacency "
        "Restrictions (CAESAR) "
        "for parcellating FMRI data. PLoS ONE 11(12): e0164703.",
    ),
    "Janssen2015": (
        "Janssen et al., 2015",
        "Janssen RJ, Jylänki P, Kessels RPC, van Gerven MAJ (2015). Probabilistic model-based "
        "functional parcellation reveals a robust, fine-grained subdivision of the striatum. "
        "NeuroImage 119: 398-405.",
    ),
    "Baldassano2015": (
        "Baldassano et al., 2015",
        "Baldassano C, Beck DM, Fei-Fei L (2015). Parcellating connectivity in spatial maps. "
        "PeerJ 3: e784.",
    ),
    "Ryali2013": (
        "Ryali et al., 2013",
        "Ryali S, Chen T, Supekar K, Menon V (2013). A parcellation scheme based on von "
        "Mises-Fisher distributions and Markov random fields for segmenting brain regions using "
        "resting-state fMRI. NeuroImage 65: 83-96.",
    ),
    "Roege": (
        "Røge, PhD thesis",
        "Røge RE. PhD thesis on Bayesian mixture models for whole-brain fMRI parcellation. "
        "Technical University of Denmark.",
    ),
    "Thirion2014": (
        "Thirion et al., 2014",
        "Thirion B, Varoquaux G, Dohmatob E, Poline JB (2014). Which fMRI clustering gives good "
        "brain parcellations? Frontiers in Neuroscience 8: 167.",
    ),
    "Fred2005": (
        "Fred and Jain, 2005",
        "Fred ALN, Jain AK (2005). Combining multiple clusterings using evidence accumulation. "
        "IEEE Transactions on Pattern Analysis and Machine Intelligence 27: 835-850.",
    ),
    "Abraham2014": (
        "Abraham et al., 2014",
        "Abraham A et al. (2014). Machine learning for neuroimaging with scikit-learn. Frontiers "
        "in Neuroinformatics 8: 14.",
    ),
}
_CONFOUNDS = {
    "motion": "six motion parameters",
    "simple": "24 motion parameters and the white-matter and CSF signals",
    "scrubbing": "24 motion parameters and eight white-matter and CSF regressors",
    "compcor": "24 motion parameters and the anatomical CompCor components",
    "ica_aroma": "the ICA-AROMA noise components and the white-matter and CSF signals",
}


def _cleaning(settings: dict[str, Any]) -> str:
    strategy, steps = settings["cleaning.strategy"], []
    if fwhm := settings["cleaning.smoothing_fwhm"]:
        steps.append(f"smoothed ({fwhm:g} mm FWHM)")
    removed = [_CONFOUNDS[strategy]] if strategy in _CONFOUNDS else []
    if removed := removed + settings["cleaning.confounds"]:
        steps.append(f"cleared of {', '.join(removed)} by regression")
    if strategy != "none":
        steps.append(f"high-pass filtered ({HIGH_PASS_SECONDS:g} s)")
    if threshold := settings["cleaning.fd_thresh"] or (0.5 if strategy == "scrubbing" else None):
        steps.append(f"censored at a framewise displacement of {threshold:g} mm")
    return f"Each run was {', '.join(steps)}{' and ' if steps else ''}z-scored."


def methods_paragraph(record: dict[str, Any]) -> tuple[str, list[str]]:
    settings, summary = record["Settings"], record["Summary"]
    method, references = METHODS.get(settings["method"], ADAPTATION), []

    def cite(key: str) -> str:
        references.append(_REFERENCES[key][1])
        return _REFERENCES[key][0]

    sentences = [f"Data were parcellated with bayesparc {summary['version']}."]
    if "cleaning.strategy" in settings:
        sentences.append(_cleaning(settings))
    chains = ""
    if settings.get("n_sweeps"):
        chains = f", with {settings['n_chains']} chains of {settings['n_sweeps']} sweeps"
    sentences.append(
        f"Parcels were estimated by {method.description} ({cite(method.reference)}){chains}."
    )
    if settings.get("calibrate"):
        sentences.append(
            "The noise model was calibrated to the temporal and spatial correlation of "
            "the residuals."
        )
    if settings.get("group_method") == "consensus":
        cut = (
            "the requested number of parcels"
            if settings["n_parcels"]
            else "the longest cluster lifetime"
        )
        sentences.append(
            f"The parcellations of {len(summary['participants'])} participants were combined by "
            f"evidence accumulation ({cite('Fred2005')}; {cite('Ryali2013')}) with average "
            f"linkage, cut at {cut}."
        )
    elif "participants" in summary:
        sentences.append(
            f"One parcellation was fitted jointly to {len(summary['participants'])} participants."
        )
    sentences.append(f"This gave {summary['n_parcels']} parcels.")
    if summary.get("evaluation"):
        sentences.append(
            f"The data were split in half by {summary['split']} to compare the parcels with Ward "
            f"clustering ({cite('Thirion2014')}) and with random parcels of the same number."
        )
    if summary.get("glm"):
        sentences.append(
            f"General linear models were fitted with nilearn ({cite('Abraham2014')}), using the "
            "canonical haemodynamic response and bias-corrected autoregressive noise, to voxels, "
            "smoothed voxels and parcel means. Maps were thresholded at a one-sided family-wise "
            "p < 0.05 (Bonferroni)."
        )
    if summary.get("dice"):
        sentences.append(
            "Reliability was the Dice overlap of maps from two independently parcellated halves "
            f"of each participant's data ({cite('Roege')})."
        )
    return " ".join(sentences), sorted(set(references))
