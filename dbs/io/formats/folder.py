"""A folder that holds one scene: a product, a cube among side layers, or a file per band.

The scene may lie up to five levels down. Sidecars, overviews, previews and quality layers are
passed over. One-band files are ordered by the number in their names (B2, B8A, B10), are counted
from 1, and must share size, grid and nodata.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from statistics import median

from dbs.errors import InputError, collecting_warnings, some_of, warn
from dbs.io.envi_header import NEVER_DATA, find_header, has_own_format
from dbs.io.formats import envi, gdal, product
from dbs.io.formats.archive import archive_kind
from dbs.io.formats.base import Hints, Reader, StoredScene, find_reader, read_stored
from dbs.io.formats.stacks import stack_scenes
from dbs.io.sidecars import IMAGE_MARK, assets_of, file_name, read_stac_item
from dbs.storage.location import Location
from dbs.storage.zarr_stores import is_store

# A picture, or a few layers, beside something with more bands is not the scene.
MOST_PREVIEW_BANDS = 4
_MOST_LEVELS = 6
PICTURES = (".png", ".jpg", ".jpeg")

#: In the folder of a job's outputs.
MANIFEST_NAME = "manifest.json"
_MANIFEST_START = re.compile(rb'\{\s*"format_version": \d+,\s*"(base|shared)"')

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


def read(location: Location, hints: Hints) -> StoredScene:
    if location.child("hdr.adf").is_file():  # ArcInfo's grids are folders that GDAL opens.
        return gdal.read(location, hints)
    entries, candidates = search(location)
    products = [file for file in entries if product.is_dlr_metadata(file)]
    if products and any(IMAGE_MARK in file.name for file in candidates):
        return product.read(_only(location, products), hints)

    hints = replace(hints, item=_item_among(entries, candidates))
    candidates = without_sides(candidates)
    if len(candidates) == 1:
        return read_stored(candidates[0], hints)
    return _choose(location, candidates, hints)


def without_sides(files: Sequence[Location]) -> list[Location]:
    sides = are_side_layers([file.stem for file in files])
    return [file for file, is_side in zip(files, sides, strict=True) if not is_side]


def search(top: Location) -> tuple[list[Location], list[Location]]:
    """Everything down to the first level that holds scenes or bands, and those."""
    entries: list[Location] = []
    pictures: list[Location] = []
    for level, candidates in levels_of(top):
        entries += level
        sides = are_side_layers([top.name, *(entry.stem for entry in candidates)])[1:]
        if any(
            not side and f.suffix not in PICTURES for f, side in zip(candidates, sides, strict=True)
        ):
            return entries, candidates
        pictures += candidates
    if not pictures:
        raise InputError(f"{top} holds no scene: its files are in no format that dbs reads.")
    return entries, pictures


def levels_of(top: Location) -> Iterator[tuple[list[Location], list[Location]]]:
    """Each level's entries, and those that may hold bands. What a job wrote there comes last."""
    folders, outputs = [top], list[Location]()
    for _ in range(_MOST_LEVELS):
        level = [entry for folder in folders for entry in folder.children()]
        yield level, [entry for entry in level if _may_hold_bands(entry)]
        folders = [entry for entry in level if not entry.is_file() and not is_store(entry)]
        outputs += filter(is_output_folder, folders)
        folders = [folder for folder in folders if folder not in outputs]
    if level := [entry for folder in outputs for entry in folder.children()]:
        yield level, [entry for entry in level if _may_hold_bands(entry)]


def is_output_folder(folder: Location) -> bool:
    manifest = folder.child(MANIFEST_NAME)
    return manifest.is_file() and bool(_MANIFEST_START.match(manifest.head(64)))


def _may_hold_bands(entry: Location) -> bool:
    if not entry.is_file():
        return is_store(entry)
    if entry.suffix in NEVER_DATA and entry.suffix not in PICTURES:
        return False
    head = entry.head(1024)
    if head.startswith(b"PDS_VERSION_ID"):
        return find_header(entry) is None and b"IMAGE" in entry.head(2**16)
    if archive_kind(entry, head):
        # Spreadsheets and map overlays are zips too.
        return entry.suffix in (".zip", ".tar", ".tgz", ".gz", ".bz2", ".xz")
    # An empty or damaged band must be refused, and not passed over.
    return (
        has_own_format(head) or entry.suffix in (".tif", ".tiff") or find_header(entry) is not None
    )


def _item_among(entries: Sequence[Location], candidates: Sequence[Location]) -> Location | None:
    """The one STAC item that names any of the files that were found."""
    names, items = {file.name for file in candidates}, []
    for file in entries:
        with suppress(InputError):
            item = read_stac_item(file) if file.suffix == ".json" else None
            if item and names & set(map(file_name, assets_of(item).values())):
                items.append(file)
    return items[0] if len(items) == 1 else None


def _choose(folder: Location, candidates: Sequence[Location], hints: Hints) -> StoredScene:
    rasters = [file for file in candidates if find_reader(file) in (gdal.READER, envi.READER)]
    said: dict[str, list[str]] = {file.url: [] for file in rasters}
    scenes = {}
    for file in rasters:
        with collecting_warnings(said[file.url]):
            scenes[file.url] = read_stored(file, hints)
    singles = [file for file in rasters if len(scenes[file.url].bands) == 1]
    all_series = find_series([file.stem for file in singles])

    def size(files: list[Location]) -> int:
        """Containers are not opened to see; they count as cubes."""
        known = all(file.url in scenes for file in files)
        return sum(len(scenes[f.url].bands) for f in files) if known else MOST_PREVIEW_BANDS + 1

    options = [[singles[place] for place in series.values()] for series in all_series]
    options += [[file] for file in candidates if file not in singles]
    options = [files for files in options if size(files) > MOST_PREVIEW_BANDS] or options
    if not options:
        raise InputError(
            f"The names of the one-band files in {folder} do not tell them apart by a number; "
            "keep one scene's bands there, named as B1, B2 and so on."
        )
    firsts = [files[0] for files in options]
    if len(options) > 1 and any(len(files) > 1 for files in options):
        raise InputError(
            f"{folder} holds {len(options)} scenes, which start with {some_of(firsts, 5)}; "
            "give a cube's own file, or move one scene's bands into a folder of their own."
        )
    first = _only(folder, firsts)
    if first.url not in scenes:
        return read_stored(first, hints)
    for message in dict.fromkeys(message for file in options[0] for message in said[file.url]):
        warn(message)
    if len(options[0]) == 1:
        return scenes[first.url]
    _warn_of_gaps(folder, next(s for s in all_series if singles[next(iter(s.values()))] == first))
    if unused := [file for file in singles if file not in options[0]]:
        warn(
            f"{some_of(unused, 5)} were not taken as bands; to add one, name it like {first.name}."
        )
    return stack_scenes([scenes[file.url] for file in options[0]])


def _warn_of_gaps(folder: Location, series: Series) -> None:
    numbers = [number for number, _ in series]
    steps = [b - a for a, b in pairwise(numbers)]
    if median(steps) == 1 and max(steps) > 1:
        missing = numbers[steps.index(max(steps))] + 1
        warn(
            f"{folder} has no file for band {missing:g}. Its {len(numbers)} bands are numbered "
            "from 1 without gaps, and named after their files."
        )


def _only(folder: Location, scenes: Sequence[Location]) -> Location:
    if len(scenes) > 1:
        raise InputError(
            f"{folder} holds {len(scenes)} scenes; give one of them: {some_of(scenes, 5)}"
        )
    return scenes[0]


def are_side_layers(stems: Sequence[str]) -> list[bool]:
    """Quality layers and previews. A word that most of the names share is the scene's own."""
    words = [set(re.findall("[a-z]+", stem.lower())) & _SIDE_WORDS for stem in stems]
    uses = Counter(word for name_words in words for word in name_words)
    shared = {word for word, count in uses.items() if 2 * count > len(stems)}
    return [bool(name_words - shared) for name_words in words]


def find_series(stems: Sequence[str]) -> list[Series]:
    """Groups of names that differ by a band's number, each in rising order."""
    names = [stem.lower() for stem in stems]
    ways = _by_band_mark(names), _by_any_number(names)
    best = max(ways, key=lambda groups: sum(map(len, groups)))
    return [dict(sorted(series.items())) for series in best]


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
    all_series = []
    for places in groups.values():
        fields = zip(*(map(float, re.findall(_NUMBER, names[p])) for p in places), strict=False)
        # Where no number tells all the files apart, they are bands of several scenes.
        numbers = next((f for f in fields if len(set(f)) == len(places) > 1), None)
        if numbers is not None:
            all_series.append({(n, ""): place for n, place in zip(numbers, places, strict=True)})
    return all_series


READER = Reader(lambda location, head: not head and not location.is_file(), read)
