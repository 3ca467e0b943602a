"""What the names of published atlases say: their networks, their sides, and their release."""

import re
from collections.abc import Iterable

# Each network's colour as hexadecimal RGB, by how many networks there are. They are in Yeo's order,
# with the names that Schaefer's parcels carry.
NETWORKS = {
    7: {
        "Vis": "781286", "SomMot": "4682b4", "DorsAttn": "00760e", "SalVentAttn": "c43afa",
        "Limbic": "dcf8a4", "Cont": "e69422", "Default": "cd3e4e",
    },
    17: {
        "VisCent": "781286", "VisPeri": "ff0000", "SomMotA": "4682b4", "SomMotB": "2acca4",
        "DorsAttnA": "4a9b3c", "DorsAttnB": "00760e", "SalVentAttnA": "c43afa",
        "SalVentAttnB": "ff98d5", "LimbicA": "dcf8a4", "LimbicB": "7a8732", "ContC": "778cb0",
        "ContA": "e69422", "ContB": "87324a", "TempPar": "0c30ff", "DefaultC": "000082",
        "DefaultA": "ffff00", "DefaultB": "cd3e4e",
    },
}  # fmt: skip
# The first release of Schaefer's 17 networks told the limbic ones apart only by their regions.
_LIMBIC = {"Limbic_TempPole": "LimbicA", "Limbic_OFC": "LimbicB"}
# The correction of September 2019 renamed these, in every one of Schaefer's atlases, and others.
_OUTDATED = re.compile(r"(?:7|17)Networks_[LR]H_Default[A-C]?_PCC_")
_RIGHT_OF = {"L": "R", "LH": "RH", "lh": "rh", "Left": "Right", "left": "right"}
_LEFT = re.compile(rf"({'|'.join(_RIGHT_OF)})([-_. ].+)")
_SIDE = re.compile(r"(?i)(?:^|[-_. ])(l|r)(?:h|eft|ight)?(?:$|[-_. ])")


def network_in(name: str) -> str | None:
    """Return the network that one of Schaefer's or Yeo's names stands for."""
    # Yeo's: 7Networks_3.
    if yeo := re.fullmatch(r"(7|17)Networks_([0-9]+)", name):
        networks = list(NETWORKS[int(yeo[1])])
        number = int(yeo[2])
        if 1 <= number <= len(networks):
            return networks[number - 1]
        return None
    # Schaefer's: 17Networks_LH_Limbic_OFC_1, where the region after the network is optional.
    if schaefer := re.match(r"(7|17)[Nn]etworks_[LR]H_(([A-Za-z]+)(?:_[A-Za-z]+)?)", name):
        n_networks, with_region, network = schaefer.groups()
        if n_networks == "17":
            return _LIMBIC.get(with_region, network)
        return network
    return None


def is_network(name: str) -> bool:
    """Tell the name of a whole network from that of a parcel, which may be a part of one."""
    is_yeos = any(name in networks for networks in NETWORKS.values())
    return is_yeos or bool(re.fullmatch(r"(?i)[0-9]*networks?[-_ ]?[0-9]+|.*network", name))


def on_the_right(name: str) -> str | None:
    """Return `R_V1` for `L_V1`, and None for a name that does not start with the left side."""
    left = _LEFT.fullmatch(name)
    if left is None:
        return None
    side, rest = left.groups()
    return _RIGHT_OF[side] + rest


def side_of(name: str) -> int:
    """Return -1 for a name such as `L_V1` or `Insula_L`, 1 for one of the right, and else 0."""
    sides = {letter.lower() for letter in _SIDE.findall(name)}
    if sides == {"l"}:
        return -1
    if sides == {"r"}:
        return 1
    return 0


def are_outdated(names: Iterable[str]) -> bool:
    """Tell whether any of the `names` is one of Schaefer's from before his correction."""
    return any(map(_OUTDATED.match, names))
