"""Truth as people save it: marks and fill, files in parts, polygons in pixels, ENVI's regions."""

import json
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio
import pytest
import scipy.io

from dbs.errors import DbsWarning, InputError
from dbs.io.truth.files import truth_files
from dbs.io.truth.samples import VALUES, TruthMissesError
from dbs.scene.place import Place
from dbs.scene.scene import Scene
from tests.io.truth.test_groups import blank
from tests.io.truth.test_truth import FIELDS, GRID, SHAPE, collection, draw, image_of, scene_of
from tests.support import write_envi

UNPLACED = replace(scene_of(), place=Place())


def of_cells(cells, *kind):
    return draw(np.array(cells, object), *kind, scene=Scene.of(np.eye(len(cells))))


@pytest.mark.parametrize("mark", ["NA", "?", "n/a", "-", "NULL"])
@pytest.mark.parametrize("names", [["ash", "oak"], ["2", "10"]])
def test_a_missing_mark_is_no_class(mark, names):
    with pytest.warns(DbsWarning, match="taken as unlabelled"):
        samples = of_cells([mark, *names])
    assert (samples.names, samples.places[:, 0].tolist()) == (names, [1, 2])


@pytest.mark.parametrize("names", [["mild", "none"], ["+", "-"], ["K", "Na"], ["1", "200", "255"]])
def test_classes_that_only_look_like_marks(names):
    assert of_cells(names).names == names


@pytest.mark.parametrize("code", [-9999, -999.9, 65535, -3.4e38])
def test_fill_among_values_is_unmeasured(code):
    image = np.full(SHAPE, code, "f4")
    image[3, :4] = [-1, 0, 2, 3]
    with pytest.warns(DbsWarning, match="taken as unmeasured"):
        # However much of the image is fill, and however small the draw.
        assert draw(image, VALUES, most=4).answers[:, 0].tolist() == [-1, 0, 2, 3]
    with pytest.warns(DbsWarning, match="taken as unmeasured"):
        assert of_cells([1, code, 2], VALUES).answers[:, 0].tolist() == [1, 2]


def test_a_code_that_may_be_a_measurement_stays():
    assert len(of_cells([-150, -99, 20], VALUES).answers) == 3
    with pytest.warns(DbsWarning, match="999 lies far"):
        assert len(of_cells([1, 2, 999], VALUES).answers) == 3


@pytest.mark.parametrize("code", [255, 65535])
def test_fill_around_classes_is_unlabelled(code):
    image = np.full(SHAPE, code)
    image[0, :3] = [1, 2, 2]
    with pytest.warns(DbsWarning, match=f"label {code} was taken"):
        assert draw(image).names == ["1", "2"]
    with pytest.warns(DbsWarning, match=f"label {code} was taken"):
        assert of_cells([code, 1, 2]).names == ["1", "2"]
    with pytest.warns(DbsWarning, match=f"commonest label is {code}"):
        assert draw(np.where(image == 2, 1, image)).names == ["1", str(code)]
    assert draw(np.where(image == code, 0, code)).names == [str(code)]


@pytest.mark.parametrize("tile", [10, 30])
def test_hundreds_of_classes_are_refused(tile):
    numbers = np.arange(900).reshape(30, 30)
    with pytest.raises(InputError, match="`values=`"):
        draw(numbers, scene=blank(30, tile), most=10)
    with pytest.raises(InputError, match="`values=`"):
        of_cells(numbers.ravel())


def test_labels_in_several_matlab_arrays(tmp_path):
    labels, is_even = np.resize([1, 2, 0], SHAPE), np.arange(SHAPE[1]) % 2 == 0
    scipy.io.savemat(tmp_path / "a.mat", {"train": labels * is_even, "test": labels * ~is_even})
    with pytest.warns(DbsWarning, match="used together"):
        assert (image_of(draw(tmp_path / "a.mat")) == image_of(draw(labels))).all()
    scipy.io.savemat(tmp_path / "b.mat", {"crop": labels, "soil": labels + 1})
    with pytest.raises(InputError, match="crop, soil"):
        draw(tmp_path / "b.mat")


def in_pixels(*corners):
    geometry = {"type": "Polygon", "coordinates": [[*corners, corners[0]]]}
    return {"type": "Feature", "geometry": geometry, "properties": {"crop": "rye"}}


@pytest.mark.parametrize("down", [1, -1])
def test_polygons_in_pixels(down):
    field = in_pixels((2, down), (6, down), (6, 3 * down), (2, 3 * down))
    with pytest.warns(DbsWarning, match="taken as pixels"):
        places = draw(field, scene=UNPLACED).places
    assert places.tolist() == [[row, column] for row in (1, 2) for column in range(2, 6)]


def test_degrees_are_not_taken_as_pixels():
    degrees = pd.DataFrame({"lon": [1, 9], "lat": [1, 9], "crop": "rye"})
    for truth in in_pixels((5.1, 5.1), (5.2, 5.1), (5.2, 5.2)), degrees:
        with pytest.raises(TruthMissesError, match="not georeferenced"):
            draw(truth, scene=UNPLACED)


def write_shapefile(path):
    about, _, shapes, fields = pyogrio.raw.read(json.dumps(collection()).encode())
    options = {"crs": about["crs"], "geometry_type": "Polygon"}
    pyogrio.raw.write(str(path), shapes, fields, about["fields"], **options)
    return sorted(path.parent.glob(f"{path.stem}.*"))


@pytest.mark.parametrize("name", ["a.zip", "a.shp.zip", "A.ZIP"])
def test_a_shapefile_zipped_with_its_folder_on_a_mac(tmp_path, name):
    parts = write_shapefile(tmp_path / "fields.shp")
    with zipfile.ZipFile(tmp_path / name, "w") as archive:
        for file in parts:
            archive.writestr(f"__MACOSX/survey/._{file.name}", b"\0\5\26\7")
            archive.write(file, f"survey/{file.name}")
    found, expected = (draw(truth, column="crop") for truth in (tmp_path / name, collection()))
    assert (image_of(found) == image_of(expected)).all()


def test_the_files_of_truth(tmp_path):
    parts = write_shapefile(tmp_path / "fields.shp")
    assert sorted(map(Path, truth_files(str(tmp_path / "fields.shp"), "crop", None))) == parts
    write_envi(tmp_path / "wet.img", np.ones((3, 3, 1), "f4"))
    for name in "wet.hdr", "wet.img":
        assert {Path(f).name for f in truth_files(str(tmp_path / name))} == {"wet.hdr", "wet.img"}


REGIONS = """; ENVI Output of ROIs (5.1) [Tue Mar 03 09:00:00 2015]
; Number of ROIs: 2
; File Dimension: 16 x 12
;
; ROI name: winter rye
; ROI rgb value: {255, 0, 0}
; ROI npts: 3
;
; ROI name: oat
; ROI rgb value: {0, 255, 0}
; ROI npts: 1
;  ID   X   Y     B1
    1   1   1  0.125
    2   2   1  0.250
    3   5   3  0.250

    1  16  12  0.500
"""


def test_envi_regions_as_text(tmp_path):
    (tmp_path / "r.txt").write_text(REGIONS, newline="\r\n")
    samples = draw(tmp_path / "r.txt")
    assert samples.places.tolist() == [[0, 0], [0, 1], [2, 4], [11, 15]]
    assert [samples.names[at] for at in samples.answers] == ["winter rye"] * 3 + ["oat"]
    assert len(set(samples.groups)) == 3


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("16 x 12", "12 x 16", "drawn on 12 x 16"),
        ("npts: 3", "npts: 4", "pixels that it counts"),
        ("16  12", "17  12", "outside the scene"),
        ("ID   X   Y", "ID", "lacks the columns"),
    ],
)
def test_envi_regions_that_do_not_fit(tmp_path, old, new, cause):
    (tmp_path / "r.txt").write_text(REGIONS.replace(old, new))
    with pytest.raises(InputError, match=cause):
        draw(tmp_path / "r.txt")


def test_envi_regions_as_xml(tmp_path):
    regions = "".join(
        f'<Region name="{name}"><GeometryDef><CoordSysStr>{GRID.crs.wkt}</CoordSysStr><Polygon>'
        f"<Exterior><LinearRing><Coordinates>{' '.join(map(str, np.ravel(field['coordinates'])))}"
        "</Coordinates></LinearRing></Exterior></Polygon></GeometryDef></Region>"
        for name, field in zip(("rye", "oat"), FIELDS, strict=True)
    )
    text = f'<?xml version="1.0"?><RegionsOfInterest version="1.1">{regions}</RegionsOfInterest>'
    (path := tmp_path / "r.xml").write_text(text)
    assert (image_of(draw(path)) == image_of(draw(collection(), column="crop"))).all()
    path.write_text(text.replace("GeometryDef", "PixelDef"))
    with pytest.raises(InputError, match="PixelDef"):
        draw(path)
