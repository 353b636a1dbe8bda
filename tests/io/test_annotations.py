"""COCO's and YOLO's labels as other tools write them, against the masks that they stand for."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from samples import rows
from skimage.measure import approximate_polygon, find_contours

from lrtorch.app.inputs import find_truths
from lrtorch.errors import InputError
from lrtorch.imaging.objects import ObjectMetrics
from lrtorch.io import coco, yolo
from lrtorch.io.masks import MaskReader
from lrtorch.io.pairing import of_own_folders, pair
from lrtorch.io.source import Source

tools = pytest.importorskip("pycocotools.mask")
pytestmark = pytest.mark.filterwarnings("ignore:__array__ implementation")
SIZE = 30, 40


def corners(left):
    return np.array([(left, 5), (left + 10, 5), (left + 10, 25), (left, 25)])


def square(left):
    mask = np.zeros(SIZE, bool)
    mask[5:25, left : left + 10] = True
    return mask


def contents(places):
    """A COCO file of {file name: its square's left side}."""
    images = [
        {"id": n, "file_name": name, "height": 30, "width": 40} for n, name in enumerate(places, 1)
    ]
    outlines = ([corners(left).ravel().tolist()] for left in places.values())
    objects = [{"id": n, "image_id": n, "segmentation": x} for n, x in enumerate(outlines, 1)]
    return {"images": images, "annotations": objects}


def yolo_line(left):
    return "0 " + " ".join(map(str, (corners(left) / (40, 30)).ravel())) + "\n"


def save(path, content, encoding="utf-8"):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, np.ndarray):
        Image.fromarray(content).save(path)
    else:
        path.write_text(content if isinstance(content, str) else json.dumps(content), encoding)
    return path


@pytest.fixture
def read(tmp_path):
    """The mask of a COCO file with one square, after changes to its image and its annotation."""

    def call(image=None, more=(), **changes):
        whole = contents({"a.png": 4})
        whole["images"][0] |= image or {}
        whole["annotations"][0] |= changes
        whole["annotations"] += [{"image_id": 1} | entry for entry in more]
        (source,) = coco.coco_sources(save(tmp_path / "a.json", whole))
        return MaskReader(max_pixels=1e6).read(source, SIZE)

    return call


POINTS = corners(4).tolist()
RUNS = tools.encode(np.asfortranarray(square(4), "u1"))
RUNS["counts"] = RUNS["counts"].decode()


@pytest.mark.parametrize(
    "outline",
    [
        corners(4).ravel().tolist(),
        POINTS,
        [POINTS],
        [[[x] for x in POINTS]],  # OpenCV's contours
        [{"x": x, "y": y} for x, y in POINTS],
        [[str(x) for x in corners(4).ravel()]],
        [(corners(4) / (40, 30)).ravel().tolist()],
        (corners(4) / (40, 30)).tolist(),
        [POINTS[:3], [*POINTS[2:], POINTS[0]], []],
        RUNS,
        [RUNS],
        {"size": SIZE, "counts": [125, *[20, 10] * 9, 20, 785]},
    ],
)
def test_each_form_of_a_coco_outline_draws_the_same_square(read, outline):
    mask = read(segmentation=outline)
    assert (mask.binary == square(4)).all()
    assert not mask.doubt


@pytest.mark.parametrize(("own", "given"), [(7, "7"), ("7", 7), ("007", 7), (7, 7.0), ("x", "x")])
def test_an_id_may_be_text_or_a_number(read, own, given):
    assert (read({"id": own}, image_id=given).binary == square(4)).all()


def test_a_picture_that_may_have_lost_its_annotation_is_in_doubt(read):
    assert "fit no image" in read(image_id="a.png").doubt


@pytest.mark.parametrize("sides", [(None, None), (0, 0), ("30", 40.0)])
def test_a_size_that_is_left_out_is_the_pictures(read, sides):
    assert (read({"height": sides[0], "width": sides[1]}).binary == square(4)).all()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        *(
            ({"segmentation": [[4, 5, bad, 5, 14, 25]]}, cause)
            for bad, cause in (
                (None, "null or NaN"),
                (float("nan"), "null or NaN"),
                (float("inf"), "null or NaN"),
                ("wide", "finite numbers"),
                (10**400, "finite numbers"),
                (1e12, "far outside"),
                (-1e9, "far outside"),
            )
        ),
        ({"segmentation": [[4, 5, 14, 5, 14, 25, 4]]}, "pairs of x and y"),
        ({"segmentation": [[0, 0, 300, 300] * 10**4]}, "longer than"),
        ({"segmentation": [[50, 50, 60, 50, 60, 60]]}, "draw nothing in the picture: annotation 1"),
        ({"segmentation": [[4, 5, 14, 25]]}, "draw nothing"),
        ({"segmentation": [[]]}, "box alone"),
        ({"segmentation": RUNS | {"counts": RUNS["counts"][:-3]}}, "do not add up"),
        ({"segmentation": RUNS | {"counts": [5, 10**10]}}, "do not add up"),
        ({"segmentation": RUNS | {"counts": [1300, -100]}}, "do not add up"),
        ({"segmentation": RUNS | {"counts": [5, None]}}, "null or NaN"),
        ({"segmentation": RUNS | {"size": [40, 30]}}, "a mask's size"),
        ({"image": {"height": 10**9}}, "past max_pixels"),
        ({"image": {"height": 900}}, "the truth is 40 x 900 pixels, but the image is 40 x 30"),
        ({"image": {"height": -30}}, "above 0"),
        ({"image": {"width": None}}, "height and width"),
    ],
)
def test_a_damaged_annotation_is_refused_with_its_cause(read, changes, cause):
    with pytest.raises(InputError, match=f"a.json, image a: .*{cause}"):
        read(**changes)


@given(st.integers(0, 999), st.floats(0, 1))
def test_compressed_runs_are_read_as_pycocotools_writes_them(seed, share):
    mask = (np.random.default_rng(seed).random((9, 50)) < share).repeat(9, 0)
    counts = tools.encode(np.asfortranarray(mask, "u1"))["counts"].decode()
    assert (coco._runs({"counts": counts}, mask.shape, "it") == mask).all()


def test_one_blank_annotation_is_named_and_the_rest_are_scored(read):
    mask = read(more=[{"id": 9, "segmentation": [[50, 50, 60, 50, 60, 60]]}])
    assert (mask.binary == square(4)).all()
    assert mask.doubt == "1 of its 2 objects draw nothing in the picture: annotation 9"


@pytest.mark.parametrize("flag", [1, True, "1"])
def test_a_crowd_is_neither_missed_nor_false(read, flag):
    crowd = {"iscrowd": flag, "segmentation": [[10, 0, 40, 0, 40, 30, 10, 30]]}
    mask = read(more=[crowd])
    assert (mask.binary == square(4)).all()  # an object within the crowd stays whole
    metrics = ObjectMetrics()
    metrics.update({"masks": np.stack([square(25), square(4)]), "scores": np.array([2, 1])}, mask)
    assert metrics.compute()["ap"] == 1
    assert "iscrowd" in read(iscrowd=flag).doubt


def test_two_images_with_one_id_are_not_mixed_up(tmp_path):
    whole = contents({"a.png": 4, "b.png": 20})
    whole["images"][1]["id"] = 1
    for source in coco.coco_sources(save(tmp_path / "a.json", whole)):
        with pytest.raises(InputError, match="another image has its id"):
            MaskReader().read(source, SIZE)


@pytest.mark.parametrize(
    "name", ["export/data/{}", "C:\\Users\\me\\{}", "/srv/{}", "https://example.org/x/{}", "./{}"]
)
@pytest.mark.parametrize("root", ["photos", "photos/monday"])
def test_paths_are_matched_by_their_ends(name, root, tmp_path):
    places = {"friday/1.png": 4, "monday/1.png": 12, "friday/2.png": 20}
    files = [tmp_path / "photos" / x for x in ("monday/1.png", "monday/2.png", "friday/1.png")]
    files = [file for file in files if file.is_relative_to(tmp_path / root)]
    own = [Source(x.relative_to(tmp_path / root).with_suffix("").as_posix(), x) for x in files]
    whole = contents({name.format(x): left for x, left in places.items()})
    truths = coco.coco_sources(save(tmp_path / "a.json", whole, "utf-16"))
    first, second, *_ = pair(own, of_own_folders(own, truths), "truth")
    assert (MaskReader().read(first).binary == square(12)).all()
    assert second == "no truth matches its name"


def score(cli, *words):
    """Each map is its picture's true square. Gives the IoUs, the counts and what was printed."""
    status, printed = cli(*words, "output=out", "overwrite=true")
    assert status == 0, printed
    scores = json.loads(Path("out/metrics.json").read_text())
    return [row.get("iou") for row in rows("out/results.csv")], scores, printed


@pytest.mark.parametrize(
    "files",
    [
        ["set/annotations/instances.json"],
        ["set/val/_annotations.coco.JSON"],
        ["set/all.json", "set/val.json"],
    ],
)
def test_a_folder_that_holds_the_coco_file_is_a_truth(cli, files):
    places = {"a.png": 4, "b.png": 20}
    for name, left in places.items():
        save(f"maps/{name}", square(left))
        save(f"set/val/{name}", np.ones((*SIZE, 3), "u1"))  # the photographs themselves
    for file in files:
        save(file, contents(places))
    save("set/captions.json", contents(places) | {"annotations": [{"image_id": 1, "caption": ""}]})
    assert score(cli, "maps=maps", "truth=set")[0] == ["1", "1"]


def test_masks_beside_a_coco_file_are_still_masks(tmp_path):
    save(tmp_path / "a.json", contents({"a.png": 4}))
    save(tmp_path / "masks/a.png", square(4))
    assert [x.path.suffix for x in find_truths("truth", tmp_path, None)] == [".png"]


@pytest.mark.parametrize("given", ["images/val", "images/val/*.png", "val.txt"])
@pytest.mark.parametrize("truth", ["labels", "."])
def test_a_split_takes_its_own_labels_and_no_others(cli, given, truth):
    save("set/val.txt", "images/val/0.png\nimages/val/1.png")
    for name in ("train/0", "train/1", "val/0", "val/1"):
        save(f"set/images/{name}.png", square(4))
    save("set/labels/train/0.txt", yolo_line(20))
    save("set/labels/train/1.txt", yolo_line(20))
    save("set/labels/val/0.TXT", "\n" + yolo_line(4), "utf-16")
    save("set/labels/val/classes.txt", "square")
    found, _, printed = score(cli, f"input=set/{given}", f"truth=set/{truth}", "model=tophat")
    assert len(found) == 2
    assert "1 as YOLO polygons; 1 as empty" in printed
    assert "fit no picture" not in printed
    shutil.rmtree("set/labels/val")
    assert cli(f"input=set/{given}", f"truth=set/{truth}", "output=none")[0] == 2


def test_whatever_fits_no_picture_is_counted_and_named(cli):
    for name in ("heron", "otter"):
        save(f"maps/{name}.png", square(4))
    for name in ("heron", "3fa91c07-otter"):
        save(f"labels/{name}.txt", yolo_line(4))
        save(f"masks/{name}.png", square(4))
    whole = contents({"heron.png": 4, "3fa91c07-otter.png": 4})
    whole["annotations"].append(whole["annotations"][0] | {"id": 77, "image_id": 5})
    save("coco.json", whole)
    for truth, count in (("masks", 1), ("coco.json", 2), ("labels", 1)):
        _, scores, printed = score(cli, "maps=maps", f"truth={truth}")
        assert (scores["unmatched"], "3fa91c07" in printed) == (count, True)
        assert ("annotation 77" in printed) == (truth == "coco.json")
        assert "fit no picture" in Path("out/report.html").read_text()
    assert "counts as empty, but" in rows("out/results.csv")[1]["note"]


def read_yolo(folder, text):
    (source,) = yolo.yolo_sources(save(folder / "labels/a.txt", text))
    return MaskReader().read(source, SIZE)


BOX = "0 0.5 0.6 0.3 0.4"
KEYPOINTS = ["0.4 0.5", "0.6 0.5", "0.4 0.7", "0.6 0.7"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{BOX} 0.4 0.5 2", "poses"),
        (f"{BOX} 0.4 0.5 1", "poses"),
        (f"{BOX} 0.4 0.5 2.000 0 0 0 0.9", "poses"),
        (f"{BOX} {' 1 '.join(KEYPOINTS)} 0", "poses"),
        ("0 0.1 0.1 0.5 nan 0.5 0.5", "line 1 .* NaN"),
        ("0 4 5 14 5 14 25", "shares"),
        (yolo_line(4) + "cat 0.1 0.1 0.5 0.1 0.5 0.5", "line 2 must be"),
        ("0 0.1 0.1 0.1 0.1 0.1 0.1", "draw nothing"),
    ],
)
def test_a_yolo_line_that_is_no_polygon_is_refused(text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read_yolo(tmp_path, text)


@pytest.mark.parametrize("between", [" ", " 0.8 "])
def test_poses_that_have_a_polygons_form_are_doubted_or_known_by_their_index(between, tmp_path):
    text = f"{BOX} " + "".join(point + between for point in KEYPOINTS)
    assert "look like poses" in read_yolo(tmp_path / "bare", text).doubt
    save(tmp_path / "data.yaml", f"kpt_shape: [4, {len(between.split()) + 2}]\nnames: [cat]")
    with pytest.raises(InputError, match="poses"):
        read_yolo(tmp_path, text)
    assert (read_yolo(tmp_path, yolo_line(4)).binary == square(4)).all()


def test_real_outlines_are_not_taken_for_poses(data):
    lines = []
    for path in sorted((data / "pascal-objects/masks").glob("*.png"))[:60]:
        mask = np.asarray(Image.open(path)) == 1
        ring = max(find_contours(np.pad(mask, 1)[::2, ::2]), key=len) * 2
        for tolerance in (3, 12):
            points = approximate_polygon(ring, tolerance)[:-1, ::-1] / mask.shape[::-1]
            lines.append(points.clip(0, 1).ravel())
    assert len(lines) == 120
    assert not any(map(yolo._is_a_pose, lines))
    assert sum(map(yolo._may_be_a_pose, lines)) <= 2
