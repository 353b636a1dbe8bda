"""dataset=coco and dataset=yolo, read back by the tools that take them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from samples import iou, object_photo, picture, rows, sky
from scipy import ndimage
from skimage.draw import polygon2mask
from skimage.measure import find_contours
from torchvision.datasets import CocoDetection, wrap_dataset_for_transforms_v2

from lrtorch.app.outputs.folder import Journal, OutputFolder, Record, write_records
from lrtorch.app.tasks.drawing import for_display, stretched, tinted
from lrtorch.imaging.objects import Objects
from lrtorch.io.outlines import joined, polygons_of, rings_of
from lrtorch.io.samples import demo_clip

tools = pytest.importorskip("pycocotools.mask")
pytestmark = pytest.mark.filterwarnings("ignore:__array__ implementation")
RUN = "model=salient_objects", "input=in", "output=out"


def coco(name="annotations"):
    return json.loads(Path(f"out/dataset/{name}.json").read_text())


def stored():
    return {path: path.read_bytes() for path in Path("out/dataset").rglob("*.*")}


@given(st.integers(0, 10**6), st.sampled_from([0.3, 1, 2]))
def test_polygons_give_back_every_pixel_of_an_object_with_holes_and_pieces(seed, smoothing):
    mask = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(30, 41)), smoothing) > 0
    polygons = polygons_of(Objects.ranked(mask.astype(int), np.ones(1)), 0)
    for form in (polygons, [joined(polygons)]):
        runs = tools.merge(tools.frPyObjects([x.ravel().tolist() for x in form], 30, 41))
        assert (tools.decode(runs) == mask).all()


def test_torchvision_reads_the_coco_form_whatever_the_files_are_like(cli, photos):
    photo = object_photo(7, 90, 140)[0]
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(np.rot90(photo)).save("in/turned.jpg", exif=exif, quality=95)
    Path("in/images").mkdir()
    for name in ("images/a b.c#ü[1].png", "images_a b.c_ü_1_.png", "p0.bmp", "x" * 240 + ".tif"):
        Image.fromarray(photo).save(f"in/{name}")
    Image.new("RGB", (64, 48), "grey").save("in/bare.jpg")
    status, printed = cli(*RUN, "dataset=coco")
    assert (status, "has 11 pictures" in printed, "no object: 1" in printed) == (0, True, True)
    dataset = CocoDetection("out/dataset", "out/dataset/annotations.json")
    assert sorted(len(objects) for _, objects in dataset) == [0] + [1] * 10
    dataset = wrap_dataset_for_transforms_v2(dataset, ["boxes", "masks"])
    for image, target in (dataset[at] for at in range(11) if dataset._dataset[at][1]):
        reddish = np.asarray(image)[..., 0] > 140
        assert iou(target["masks"][0], reddish) > 0.85
        ((down, across),) = ndimage.find_objects(target["masks"][0].numpy())
        assert target["boxes"][0].tolist() == [across.start, down.start, across.stop, down.stop]
    train, val = ({x["file_name"] for x in coco(name)["images"]} for name in ("train", "val"))
    assert val and len(train) + len(val) == len(train | val) == 11
    assert [x["id"] for x in coco()["annotations"]] == list(range(1, 11))


def test_the_yolo_form_with_classes_from_folders(cli, photos):
    for seed, folder in enumerate(["cat: big", "dog", "cat: big", "dog", "dog"]):
        Path("in", folder).mkdir(exist_ok=True)
        Path(f"in/p{seed}.png").rename(f"in/{folder}/p{seed}.png")
    assert cli(*RUN, "dataset=yolo", "classes=folders")[0] == 0
    index = yaml.safe_load(Path("out/dataset/data.yaml").read_text())
    assert index["names"] == {0: "cat: big", 1: "dog"}
    for split, count in (("train", 3), ("val", 2)):
        images = list(Path("out/dataset", index[split]).iterdir())
        assert len(images) == count
        for image in images:
            label = Path(str(image).replace("/images/", "/labels/")).with_suffix(".txt")
            category, *points = label.read_text().split()
            assert int(category) == ("dog" in image.name)
            points = np.array(points, float).reshape(-1, 2)[:, ::-1] * (96, 128) - 0.5
            mask = picture(f"out/masks/{index['names'][int(category)]}/{image.stem[-2:]}.png")
            assert iou(polygon2mask((96, 128), points), mask) > 0.995


def test_a_resumed_run_gives_the_same_data_set_or_one_under_other_limits(cli, photos):
    shutil.copy("in/p0.png", "in/copy.png")
    assert cli(*RUN, "dataset=coco")[0] == 0
    first = stored()
    assert len({path.parent for path in first if path.stem in ("p0", "copy")}) == 1
    Path("out/masks/p1.png").unlink()
    assert cli(*RUN, "dataset=coco", "resume=true")[0] == 0
    assert stored() == first
    least = sorted(float(row["confidence"]) for row in rows("out/results.csv"))[-1] - 1e-5
    status, printed = cli(*RUN, "dataset=coco", "resume=true", f"min_confidence={least}")
    kept = len(coco()["images"])
    assert (status, kept < 3, f"min_confidence: {6 - kept}" in printed) == (0, True, True)
    assert len(stored()) == 3 + kept
    assert cli(*RUN, "dataset=coco", "resume=true", "min_area=0.5")[0] == 0
    assert (len(coco()["images"]), coco()["annotations"]) == (6, [])
    assert (picture("in/p0.png") == object_photo(0)[0]).all()


def test_deep_infrared_frames_become_pictures_that_a_detector_can_read(cli):
    Path("in").mkdir()
    for seed, targets in enumerate([[(30, 50), (70, 20)], []]):
        Image.fromarray((50 * sky(targets, seed)).astype("u2")).save(f"in/{seed}.png")
    assert cli(*RUN[1:], "model=small_targets", "dataset=coco")[0] == 0
    centres = sorted(
        (x + w // 2, y + h // 2) for x, y, w, h in (x["bbox"] for x in coco()["annotations"])
    )
    np.testing.assert_allclose(centres, [(20, 70), (50, 30)], atol=1)
    shown = picture(Path("out/dataset", coco()["images"][0]["file_name"]))
    assert (shown.dtype, shown[30, 50, 0] > shown[30, 60, 0] + 80) == (np.uint8, True)


def test_a_split_never_parts_a_clip(cli):
    frames = demo_clip(12)[0]
    for clip in "abc":
        Path("in", clip).mkdir(parents=True)
        for number, frame in enumerate(frames):
            Image.fromarray(frame).reduce(2).save(f"in/{clip}/{number}.png")
    assert cli(*RUN[1:], "model=foreground", "dataset=coco")[0] == 0
    clips = [
        [Path(x["file_name"]).name[0] for x in coco(name)["images"]] for name in ("train", "val")
    ]
    assert [(len(names), len(set(names))) for names in clips] == [(24, 2), (12, 1)]
    assert coco()["annotations"]


def test_a_users_file_in_the_data_sets_place_is_left_alone(cli, photos):
    Path("out/dataset").mkdir(parents=True)
    Path("out/dataset/data.yaml").write_text("mine")
    assert cli(*RUN, "dataset=yolo")[0] == 2
    assert Path("out/dataset/data.yaml").read_text() == "mine"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("dataset=voc", "coco"),
        ("min_area=9", "add dataset="),
        ("dataset=coco min_score=2", "min_score"),
        ("dataset=yolo classes=folder", "folders"),
        ("dataset=yolo min_confidence=50", "min_confidence"),
        ("dataset=coco model=pfe", "dataset is for other models"),
    ],
)
def test_a_wrong_setting_is_named(words, message, cli, photos):
    status, printed = cli("input=in", "output=out", *words.split())
    assert (status, message in printed, Path("out").exists()) == (2, True, False), printed


@given(st.integers(0, 999), st.integers(1, 12), st.integers(1, 12), st.floats(0, 1))
def test_outlines_are_scikit_images_point_for_point(seed, height, width, share):
    piece = np.pad(np.random.default_rng(seed).random((height, width)) < share, 1)
    expected = [x[:-1, ::-1].tolist() for x in find_contours(piece, 0.5, fully_connected="high")]
    assert [ring.tolist() for ring in rings_of(piece)] == expected


def test_a_record_reads_the_same_without_its_outlines_and_a_cut_one_is_dropped(tmp_path):
    folder = OutputFolder(tmp_path)
    folder.private.mkdir()
    name = 'a, "objects": [{'
    whole = Record(name, "", row={"n": 1, "objects": [{"b": 2}]}, objects=[{"area": 3}])
    bare = Record("bare", "", row=whole.row)
    write_records(folder, [whole, bare, Record("cut", "", objects=[{"area": 3}])])
    (path,) = folder.private.glob("records-*")
    path.write_bytes(path.read_bytes()[:-4])
    journal = Journal(folder)
    assert journal.names() == [name, "bare"]
    assert (journal.get(name).row, journal.get("bare").row) == (whole.row, whole.row)
    assert journal.get(name, with_objects=True).objects == whole.objects


def test_a_preview_is_blended_as_pillow_would():
    rng = np.random.default_rng(0)
    image, mask = (rng.integers(256, size=x, dtype=np.uint8) for x in ((40, 50, 3), (40, 50)))
    expected = Image.fromarray(image)
    expected.paste((255, 40, 40), mask=Image.fromarray(mask // 2))
    assert np.array_equal(tinted(image, mask), expected)


@pytest.mark.parametrize("kind", ["u2", "f4"])
@pytest.mark.parametrize(
    ("side", "level"), [(1, 65535), (1, 9500), (2, 16383), (2, 8700), (3, 65535), (1, 0)]
)
def test_defects_do_not_darken_a_deep_frame(side, level, kind):
    clean = (7800 + 2 * sky([(30, 50)], 0).astype(float)).astype(kind)[..., None]
    spoilt = clean.copy()
    for top, left in np.ndindex(side, side):
        spoilt[5 + top :: 40, 7 + left :: 35] = level
    expected, found = (for_display(x)[clean[..., 0] == spoilt[..., 0]] for x in (clean, spoilt))
    assert np.ptp(found) > 200
    assert 0.7 < found.std() / expected.std() < 1.1
    assert np.array_equal(for_display(clean)[..., :1], (255 * stretched(clean)).round())


@pytest.mark.parametrize(("first", "second"), [("coco", "yolo"), ("yolo", "coco")])
def test_a_second_form_keeps_the_first_and_both_follow_new_settings(cli, photos, first, second):
    assert cli(*RUN, f"dataset={first}")[0] == 0
    if first == "coco":  # as 0.3.0 left it
        manifest = json.loads(Path("out/lrtorch.json").read_text())
        del manifest["datasets"]
        Path("out/lrtorch.json").write_text(json.dumps(manifest))
    Path("in/p4.png").unlink()
    assert cli(*RUN, f"dataset={second}", "resume=true", "val_share=0.5")[0] == 0
    assert Path("out/dataset/data.yaml").exists()
    for split in ("train", "val"):
        listed = sorted(Path(x["file_name"]).stem for x in coco(split)["images"])
        for kind in ("images", "labels"):
            assert sorted(x.stem for x in Path("out/dataset", kind, split).iterdir()) == listed
        assert len(listed) == 2
    assert cli(*RUN, "dataset=coco", "overwrite=true")[0] == 0
    assert not Path("out/dataset/labels").exists()


def test_min_score_drops_objects_and_keeps_their_pictures(cli, photos):
    assert cli(*RUN, "dataset=coco")[0] == 0
    scores = sorted(x["score"] for x in coco()["annotations"])
    limit = f"min_score={scores[2]}"
    status, printed = cli(*RUN, "dataset=yolo", "resume=true", limit)
    assert (status, "under min_score: 2." in printed, len(coco()["images"])) == (0, True, 5)
    assert sorted(x["score"] for x in coco()["annotations"]) == scores[2:]
    assert sum(bool(x.read_text()) for x in Path("out/dataset/labels").rglob("*.txt")) == 3
    # A doubtful picture does not become a negative by losing its objects.
    cli(*RUN, "dataset=coco", "resume=true", "min_score=1", "min_confidence=1")
    assert coco()["images"] == []
