"""What the names of a folder's files say: which are a series of bands, and which are no bands."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

_NUMBER = r"[0-9]+(?:\.[0-9]+)?"
_BAND_MARK = rf"(?<![a-z])(?:b|band|ch|channel)[-_ ]?({_NUMBER})(a(?![a-z]))?"
_SIDE_WORDS = {
    *(
        "qa",
        "bqa",
        "qc",
        "ql",
        "quality",
        "mask",
        "masks",
        "pixelmask",
        "cloudmask",
        "fmask",
        "udm",
    ),
    *("cloud", "clouds", "flag", "flags", "scl", "gt", "labels", "classes", "uncertainty"),
    *("browse", "thumb", "thumbnail", "preview", "quicklook", "overview", "ovr"),
    *("glt", "igm", "loc", "obs"),
}

#: Each file's place among the names, by its band's number and letter.
Series = dict[tuple[float, str], int]


def are_side_layers(stems: Sequence[str]) -> list[bool]:
    """Quality layers and previews. A word that most of the names share is the scene's own."""
    words = [set(re.findall("[a-z]+", stem.lower())) & _SIDE_WORDS for stem in stems]
    uses = Counter(word for own in words for word in own)
    shared = {word for word, count in uses.items() if 2 * count > len(stems)}
    return [bool(own - shared) for own in words]


def find_series(stems: Sequence[str]) -> list[Series]:
    """Groups of names that differ by a band's number, each in rising order."""
    names = [stem.lower() for stem in stems]
    ways = _by_band_mark(names), _by_any_number(names)
    found = max(ways, key=lambda groups: sum(map(len, groups)))
    return [dict(sorted(series.items())) for series in found]


def _by_band_mark(names: Sequence[str]) -> list[Series]:
    """As in x_B2_blue and x_B8A_nir, where what follows the number may differ too."""
    groups = defaultdict(list)
    for place, name in enumerate(names):
        if marks := list(re.finditer(_BAND_MARK, name)):
            mark = marks[-1]
            groups[name[: mark.start()]].append(((float(mark[1]), mark[2] or ""), place))
    return [dict(group) for group in groups.values() if len(dict(group)) == len(group) > 1]


def _by_any_number(names: Sequence[str]) -> list[Series]:
    groups = defaultdict(list)
    for place, name in enumerate(names):
        groups[re.sub(_NUMBER, "#", name)].append(place)
    found = []
    for places in groups.values():
        fields = zip(*(map(float, re.findall(_NUMBER, names[p])) for p in places), strict=False)
        # Where no number tells all the files apart, they are bands of several scenes.
        numbers = next((f for f in fields if len(set(f)) == len(places) > 1), None)
        if numbers is not None:
            found.append({(n, ""): place for n, place in zip(numbers, places, strict=True)})
    return found
