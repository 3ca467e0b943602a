"""The works that the methods paragraph cites."""

from typing import NamedTuple


class Reference(NamedTuple):
    """A work, as a sentence cites it and as the list of references gives it."""

    in_text: str
    entry: str
    doi: str | None = None

    def __str__(self) -> str:
        if self.doi:
            return f"{self.entry} doi:{self.doi}"
        return self.entry


REFERENCES = {
    "Abraham2014": Reference(
        "Abraham et al., 2014",
        "Abraham A et al. (2014). Machine learning for neuroimaging with scikit-learn. Frontiers "
        "in Neuroinformatics 8: 14.",
        "10.3389/fninf.2014.00014",
    ),
    "Baldassano2015": Reference(
        "Baldassano et al., 2015",
        "Baldassano C, Beck DM, Fei-Fei L (2015). Parcellating connectivity in spatial maps. "
        "PeerJ 3: e784.",
        "10.7717/peerj.784",
    ),
    "Fred2005": Reference(
        "Fred and Jain, 2005",
        "Fred ALN, Jain AK (2005). Combining multiple clusterings using evidence accumulation. "
        "IEEE Transactions on Pattern Analysis and Machine Intelligence 27: 835-850.",
        "10.1109/TPAMI.2005.113",
    ),
    "Janssen2015": Reference(
        "Janssen et al., 2015",
        "Janssen RJ, Jylänki P, Kessels RPC, van Gerven MAJ (2015). Probabilistic model-based "
        "functional parcellation reveals a robust, fine-grained subdivision of the striatum. "
        "NeuroImage 119: 398-405.",
        "10.1016/j.neuroimage.2015.06.084",
    ),
    "Janssen2016": Reference(
        "Janssen et al., 2016",
        "Janssen RJ, Jylänki P, van Gerven MAJ (2016). Let's not waste time: using temporal "
        "information in Clustered Activity Estimation with Spatial Adjacency Restrictions "
        "(CAESAR) for parcellating FMRI data. PLoS ONE 11(12): e0164703.",
        "10.1371/journal.pone.0164703",
    ),
    "Roege2015": Reference(
        "Røge et al., 2015",
        "Røge RE, Madsen KH, Schmidt MN, Mørup M (2015). Unsupervised segmentation of task "
        "activated regions in fMRI. IEEE Workshop on Machine Learning for Signal Processing.",
        "10.1109/MLSP.2015.7324384",
    ),
    "Roege2017": Reference(
        "Røge et al., 2017",
        "Røge RE, Madsen KH, Schmidt MN, Mørup M (2017). Infinite von Mises-Fisher mixture "
        "modeling of whole brain fMRI data. Neural Computation.",
        "10.1162/neco_a_01000",
    ),
    "Ryali2013": Reference(
        "Ryali et al., 2013",
        "Ryali S, Chen T, Supekar K, Menon V (2013). A parcellation scheme based on von "
        "Mises-Fisher distributions and Markov random fields for segmenting brain regions using "
        "resting-state fMRI. NeuroImage 65: 83-96.",
        "10.1016/j.neuroimage.2012.09.067",
    ),
    "Schaefer2018": Reference(
        "Schaefer et al., 2018",
        "Schaefer A et al. (2018). Local-global parcellation of the human cerebral cortex from "
        "intrinsic functional connectivity MRI. Cerebral Cortex 28: 3095-3114.",
        "10.1093/cercor/bhx179",
    ),
    "Thirion2014": Reference(
        "Thirion et al., 2014",
        "Thirion B, Varoquaux G, Dohmatob E, Poline JB (2014). Which fMRI clustering gives good "
        "brain parcellations? Frontiers in Neuroscience 8: 167.",
        "10.3389/fnins.2014.00167",
    ),
    "Varoquaux2010": Reference(
        "Varoquaux et al., 2010",
        "Varoquaux G, Baronnet F, Kleinschmidt A, Fillard P, Thirion B (2010). Detection of brain "
        "functional-connectivity difference in post-stroke patients using group-level covariance "
        "modeling. MICCAI. arXiv:1008.5070.",
    ),
    "Yeo2011": Reference(
        "Yeo et al., 2011",
        "Yeo BTT et al. (2011). The organization of the human cerebral cortex estimated by "
        "intrinsic functional connectivity. Journal of Neurophysiology 106: 1125-1165.",
        "10.1152/jn.00338.2011",
    ),
    "Zhi2022": Reference(
        "Zhi et al., 2022",
        "Zhi D, King M, Hernandez-Castillo CR, Diedrichsen J (2022). Evaluating brain "
        "parcellations using the distance-controlled boundary coefficient. Human Brain Mapping.",
        "10.1002/hbm.25878",
    ),
    "Zhi2025": Reference(
        "Zhi et al., 2025",
        "Zhi D et al. (2025). A hierarchical Bayesian brain parcellation framework for fusion of "
        "functional imaging datasets. Imaging Neuroscience.",
        "10.1162/imag_a_00408",
    ),
}


class Citations:
    """Call it with keys of `REFERENCES` for their citation in the text. It remembers them."""

    def __init__(self) -> None:
        self._cited: set[str] = set()

    def __call__(self, *keys: str) -> str:
        self._cited.update(keys)
        citations = [REFERENCES[key].in_text for key in keys]
        return f"({'; '.join(citations)})"

    def entries(self) -> list[str]:
        """Return the list of references for all that was cited, in alphabetical order."""
        return sorted(str(REFERENCES[key]) for key in self._cited)


# The terms of the Human Connectome Project ask for these very words.
HCP_ACKNOWLEDGMENT = (
    "Data were provided in part by the Human Connectome Project, WU-Minn Consortium (Principal "
    "Investigators: David Van Essen and Kamil Ugurbil; 1U54MH091657) funded by the 16 NIH "
    "Institutes and Centers that support the NIH Blueprint for Neuroscience Research; and by the "
    "McDonnell Center for Systems Neuroscience at Washington University."
)
