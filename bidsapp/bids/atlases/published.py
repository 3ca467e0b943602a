"""What the names of published atlases say: their networks, their sides, and their release."""

import re
from collections.abc import Iterable

# In Yeo's order, with the names that Schaefer's parcels carry.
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
    if numbered := re.fullmatch(r"(7|17)Networks_([0-9]+)", name):
        return dict(enumerate(NETWORKS[int(numbered[1])], 1)).get(int(numbered[2]))
    if parcel := re.match(r"(7|17)[Nn]etworks_[LR]H_(([A-Za-z]+)(_[A-Za-z]+)?)", name):
        return _LIMBIC.get(parcel[2], parcel[3]) if parcel[1] == "17" else parcel[3]
    return None


def is_network(name: str) -> bool:
    """Tell the name of a whole network from that of a parcel, which may be a part of one."""
    is_yeos = any(name in networks for networks in NETWORKS.values())
    return is_yeos or bool(re.fullmatch(r"(?i)[0-9]*networks?[-_ ]?[0-9]+|.*network", name))


def on_the_right(name: str) -> str | None:
    """Return `R_V1` for `L_V1`, and None for a name that does not start with the left side."""
    left = _LEFT.fullmatch(name)
    return _RIGHT_OF[left[1]] + left[2] if left else None


def side_of(name: str) -> int:
    """Return -1 for a name such as `L_V1` or `Insula_L`, 1 for one of the right, and else 0."""
    sides = {letter.lower() for letter in _SIDE.findall(name)}
    return int("r" in sides) - int("l" in sides)


def are_outdated(names: Iterable[str]) -> bool:
    return any(map(_OUTDATED.match, names))
