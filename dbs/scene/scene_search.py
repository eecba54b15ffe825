"""The one search for the scene among the variables of a file or a Dataset, and for its metadata.

A series is two or more 2-D variables of one group whose names differ only in numbers, or that each
state a wavelength. One named for quality, flags, masks, errors, angles or coordinates is no scene.
Wavelengths come from each variable's attribute, else from a vector, else from the names.
"""

import posixpath
import re
from collections import defaultdict
from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from dbs.errors import InputError, warn
from dbs.scene.axes import NO_AXIS, Axes, geolocation_role, main_axes
from dbs.scene.band_metadata import BandMetadata
from dbs.scene.find_place import GRID_ATTRIBUTES, PLACE_ATTRIBUTES
from dbs.scene.grid import GRID_MAPPING
from dbs.scene.variables import (
    Variable,
    find_series,
    in_order,
    is_ancillary,
    is_layer,
    metadata_beside,
    metadata_of_layers,
)

# The scene is plain when it is this many times larger than any other candidate.
_DOMINANCE = 4


class SceneVariables(NamedTuple):
    members: list[Variable]  #: one cube, or a layer per band
    others: list[Variable]  #: those in the scene's own group come first
    is_layer: bool = False  #: whether its one member is an image

    @classmethod
    def among(cls, members: list[Variable], variables: Iterable[Variable]) -> "SceneVariables":
        others = (v for v in variables if v not in members)
        return cls(members, sorted(others, key=lambda v: v.group != members[0].group))

    @property
    def first(self) -> Variable:
        return self.members[0]

    @property
    def is_cube(self) -> bool:
        return len(self.members) == 1 and not self.is_layer

    def band_metadata(self, count: int, dimension: str | None = None) -> list[BandMetadata]:
        """In order of trust, for `count` bands that lie along `dimension`, if that is known."""
        beside = metadata_beside(self.first, self.others, count, dimension)
        return beside if self.is_cube else metadata_of_layers(self.members, beside)

    def grid_coordinates(self) -> dict[str, Any]:
        """The scalar coordinate that holds the CRS, if a variable states one."""
        for name in (str(self.first.attributes.get("grid_mapping")), GRID_MAPPING, "crs"):
            for v in self.others:
                if name in (v.short_name, v.name, f"/{v.name}"):
                    return {GRID_MAPPING: ((), 0, dict(v.attributes))}
        return {}

    def place_attributes(self) -> dict[str, Any]:
        """Its own, or else its group's. A CRS is taken whole from one of the two."""
        own, inherited = self.first.attributes, self.first.inherited
        has_system = any(name in own for name in PLACE_ATTRIBUTES if name not in GRID_ATTRIBUTES)
        shared = GRID_ATTRIBUTES if has_system else PLACE_ATTRIBUTES
        return {name: inherited[name] for name in shared if name in inherited} | {
            name: own[name] for name in PLACE_ATTRIBUTES if name in own
        }

    def per_pixel(self, axes: Axes) -> list[tuple[Variable, Axes]]:
        """The other images on the scene's own pixels, with their axes; the nearest come first."""
        first, (_, y, x) = self.first, axes
        names = first.dimensions and (first.dimensions[y], first.dimensions[x])
        found = []
        for image in self.others:
            if not is_layer(image) or image.dtype.kind not in "biuf":
                continue
            a, b = main_axes(image.shape, image.axis_names, 2)
            own = image.dimensions and (image.dimensions[a], image.dimensions[b])
            is_named = names and own and set(names) == set(own) - {""}
            is_turned = own != names if is_named else y > x
            placed = (NO_AXIS, b, a) if is_turned else (NO_AXIS, a, b)
            if image.sizes(placed)[1:] == first.sizes(axes)[1:]:
                found.append((image, placed))
        return sorted(
            found, key=lambda pair: -len(posixpath.commonpath([pair[0].name, first.name]))
        )

    def is_coordinate(self, variable: Variable) -> bool:
        """Whether CF's attribute names it as one of the scene's."""
        return variable.short_name in str(self.first.attributes.get("coordinates")).split()


class Candidate(NamedTuple):
    name: str  #: what a user would give to get it
    members: list[Variable]

    @property
    def is_cube(self) -> bool:
        return len(self.members) == 1

    @property
    def size(self) -> int:
        return sum(member.size for member in self.members)

    def __str__(self) -> str:
        count = "" if self.is_cube else f"{len(self.members)} variables of "
        return f"{self.name} ({count}{'×'.join(map(str, self.members[0].shape))})"


def find_scene(
    subject: object,
    variables: Iterable[Variable],
    name: str | None = None,
    advice: str = "name one with `variable=`",
    coordinates: Iterable[Variable] = (),
) -> SceneVariables:
    """`subject` and `advice` are for messages. `coordinates` may describe a scene, but be none."""
    variables = list(variables)
    members = _pick(subject, variables, name, advice).members
    return SceneVariables.among(members, [*coordinates, *variables])


def find_layer(subject: object, variables: Iterable[Variable], name: str | None) -> SceneVariables:
    """For a mask, labels or values: the one image that is no coordinate, or else a scene."""
    variables = list(variables)
    coordinates = {n for v in variables for n in str(v.attributes.get("coordinates")).split()}
    arrays = [
        v
        for v in variables
        if v.dtype.kind in "biuf"
        and len(v.shape) > 1
        and name in (None, v.name)
        and v.short_name not in coordinates
        and not v.short_name.endswith(("_bnds", "_bounds"))
        and not geolocation_role(v.short_name, v.attributes)
    ]
    if len(arrays) == 1 and is_layer(arrays[0]):
        return SceneVariables.among(arrays, variables)._replace(is_layer=True)
    if not arrays or (arrays[1:] and all(map(is_layer, arrays)) and not find_series(arrays)):
        names = ", ".join(v.name for v in arrays) or "none"
        raise InputError(f"{subject} must hold one image, and has {names}; give that as an array.")
    return find_scene(subject, variables, name, advice="give it as an array")


def _pick(subject: object, variables: list[Variable], name: str | None, advice: str) -> Candidate:
    """The one with this name, or else the one that dwarfs all others."""
    numeric = [v for v in variables if v.dtype.kind in "iuf" and v.size]
    layers = [v for v in numeric if is_layer(v)]
    cubes = [Candidate(v.name, [v]) for v in numeric if len(v.shape) >= 3 >= v.rank]
    series = _series(layers, {cube.name for cube in cubes})
    if name is not None and (named := _named(name, cubes, series, layers)):
        return _of_one_size(subject, named, advice)
    # Beside a series, a layer with a spare axis is no cube.
    cubes = [cube for cube in cubes if not (series and is_layer(cube.members[0]))]
    series = [each for each in series if not is_ancillary(each.members[0])]
    if not cubes and not series:
        raise InputError(_no_scene(subject, numeric, advice))
    listing = ", ".join(map(str, cubes + series))
    if name is not None:
        raise InputError(f"{subject} has no single cube named {name!r}; it holds {listing}.")
    if largest := _dominant(cubes, series, numeric):
        return _of_one_size(subject, largest, advice)
    doubt = f"It is not plain which array of {subject} is the scene"
    direct = [v for v in numeric if not v.is_indirect and len(v.shape) <= 3]
    plain = [cube for cube in cubes if cube.members[0] in direct]
    if not (plain and (largest := _dominant(plain, [], direct))):
        raise InputError(f"{doubt}; {advice}: {listing}.")
    warn(f"{doubt}, and {largest.name} was taken. For another, {advice}: {listing}.")
    return largest


def _dominant(
    cubes: list[Candidate], series: list[Candidate], numeric: list[Variable]
) -> Candidate | None:
    largest = max(cubes + series, key=lambda each: each.size)
    rivals = [each for each in cubes + ([] if largest.is_cube else series) if each is not largest]
    has_rival = any(each.size * _DOMINANCE > largest.size for each in rivals)
    return None if has_rival or any(v.size > largest.size for v in numeric) else largest


def _series(layers: list[Variable], taken: set[str]) -> list[Candidate]:
    """Named without the pattern's stars, which a shell would expand, where that is as clear."""
    by_pattern = find_series(layers)
    stems = [re.sub(r"[_ -]?\*", "", pattern).strip("_ -") for pattern in by_pattern]
    return [
        Candidate(stem if stem and stem not in taken and stems.count(stem) == 1 else pattern, each)
        for stem, (pattern, each) in zip(stems, by_pattern.items(), strict=True)
    ]


def _named(
    name: str, cubes: list[Candidate], series: list[Candidate], layers: list[Variable]
) -> Candidate | None:
    # MATLAB's users write a dot between a struct and its field.
    for path in (name.strip("/"), name.replace(".", "/")):
        named = [each for each in cubes + series if path == each.name]
        named = named or [each for each in cubes + series if each.name.endswith(f"/{path}")]
        if named:
            return named[0] if len(named) == 1 else None
    members: list[Variable] = []
    for pattern in (part.strip(" /") for part in name.split(",")):
        fitting = [v for v in layers if v.name == pattern or fnmatchcase(v.name, pattern)]
        fitting = fitting or [v for v in layers if fnmatchcase(v.short_name, pattern)]
        if not fitting:
            return None
        members += in_order(fitting)
    return Candidate(name, members) if len(members) > 1 else None


def _by_size(layers: Iterable[Variable]) -> list[Candidate]:
    groups = defaultdict(list)
    for layer in layers:
        groups[layer.sizes(layer.layer_axes)].append(layer)
    return [Candidate(",".join(v.name for v in each), each) for each in groups.values()]


def _of_one_size(subject: object, scene: Candidate, advice: str) -> Candidate:
    if scene.is_cube or len(groups := _by_size(scene.members)) == 1:
        return scene
    sets = ", ".join(str(each) for each in groups if not each.is_cube)
    mend = f"resample them, or take a set of one size and {advice}: {sets}"
    raise InputError(f"The bands of {subject} differ in size; {mend if sets else 'resample them'}.")


def _no_scene(subject: object, numeric: list[Variable], advice: str) -> str:
    problem = f"{subject} holds no three-dimensional array of numbers, and no numbered bands"
    if deep := next((v for v in numeric if v.rank > 3), None):
        return (
            f"{problem}: {deep.name or 'its array'} has the shape {deep.shape}. Take one step "
            "along the extra axis in Python, and give that array to dbs."
        )
    groups = _by_size(v for v in numeric if is_layer(v) and not is_ancillary(v))
    if sets := ", ".join(str(each) for each in groups if not each.is_cube):
        return f"{problem}. If a set of its layers are the bands, {advice}: {sets}."
    return f"{problem}."
