import pickle

import numpy as np
import pytest
import torch
from samples import iou
from scipy import ndimage
from torch._subclasses.fake_tensor import FakeTensorMode

import lrtorch
from benchmarks.clips import f_measure, load_clip
from lrtorch.foreground import ForegroundMetrics

MODEL = lrtorch.create_model("foreground")


def scene(places, seed=0, light=0.0, shake=0):
    """A red box at each (row, column), or at none, over a texture: (T, 3, 60, 80), and masks."""
    rng = np.random.default_rng(seed)
    ground = 110 + ndimage.gaussian_filter(rng.normal(0, 170, (3, 80, 100)), (0, 1.5, 1.5))
    frames, masks = [], np.zeros((len(places), 60, 80), bool)
    for at, place in enumerate(places):
        top, left = 10 + rng.integers(-shake, shake + 1, 2)
        frame = ground[:, top : top + 60, left : left + 80].copy()
        # Two kinds of light, as sun and cloud give: over all, and from one side.
        frame *= 1 + light * (np.sin(at / 9) + np.cos(at / 5) * np.linspace(-1, 1, 80))
        if place is not None:
            masks[at, place[0] : place[0] + 16, place[1] : place[1] + 12] = True
            frame[:, masks[at]] = np.array([[235], [30], [40]])
        frames.append(frame + rng.normal(0, 2, frame.shape))
    return torch.tensor(np.clip(frames, 0, 255)).byte(), masks


WALK = [(20, at) for at in range(64)]


@pytest.mark.parametrize(
    "settings", [{}, {"light": 0.25}, {"shake": 4}], ids=["plain", "light", "shake"]
)
def test_finds_what_moves_from_the_first_frame(settings):
    clip, truth = scene(WALK, **settings)
    result = MODEL.predict(clip)
    assert min(iou(result.mask, truth), iou(result.mask[0], truth[0])) > 0.8
    assert torch.equal(result.mask, result.map > 0.5)


def test_the_low_rank_term_is_what_copes_with_sun_and_cloud(data):
    frames, truths = load_clip("sunshine")
    clip = torch.from_numpy(frames).permute(0, 3, 1, 2)
    # With no head, since the built-in one has learnt from this clip.
    models = (lrtorch.create_model("foreground", head=None, **x) for x in ({"low_rank": None}, {}))
    control, ours = (f_measure(model.predict(clip).mask, truths) for model in models)
    assert control + 0.2 < ours > 0.6


def test_someone_who_stands_still_leaves_no_ghost():
    clip, truth = scene([(20, 4)] * 44 + [(20, 4 + 2 * at) for at in range(30)])
    result, empty = MODEL.predict(clip), scene([None] * 8)[0].float().mean(0) / 255
    assert iou(result.mask, truth) > 0.8
    assert (result.background - empty).abs().max() < 0.1


@pytest.mark.parametrize("kind", ["grey", "16-bit", "thermal", "float"])
def test_other_frames(kind):
    clip, truth = scene(WALK)
    given = {
        "grey": clip[:, :1],
        "16-bit": (clip.int() * 257).to(torch.uint16),
        "thermal": (clip[:, :1].int() * 3 + 7000).to(torch.uint16),
        "float": clip / 255,
    }
    assert iou(MODEL.predict(given[kind]).mask, truth) > 0.8


@pytest.mark.parametrize(
    "term", [{"sparse": "l23", "head": None}, {"low_rank": "schatten12"}, {"graph": None}]
)
def test_another_term_changes_the_map_and_survives_pickling(term):
    clip, truth = scene(WALK, light=0.25)
    result = pickle.loads(pickle.dumps(lrtorch.create_model("foreground", **term))).predict(clip)
    assert iou(result.mask, truth) > 0.8
    usual = lrtorch.create_model("foreground", head=term.get("head", "builtin"))
    assert (result.map - usual(clip)).abs().max() > 1e-5


def test_nothing_is_marked_where_nothing_moves():
    assert MODEL.predict(scene([None] * 60, light=0.2)[0]).mask.float().mean() < 0.001
    black = MODEL.predict(torch.zeros(9, 3, 20, 30))
    assert (black.map.max() < 0.5, black.background.abs().max() < 1e-6) == (True, True)


@pytest.mark.parametrize(("pan", "zoom"), [(1.5, 0), (0, 0.006)], ids=["pans", "zooms"])
def test_a_camera_that_travels_is_followed(pan, zoom):
    rng = np.random.default_rng(0)
    ground = 110 + ndimage.gaussian_filter(rng.normal(0, 250, (3, 200, 300)), (0, 2.5, 2.5))
    y, x = np.indices((90, 120)) - np.array([45, 60])[:, None, None]
    frames, truth = [], np.zeros((60, 90, 120), bool)
    for at, mask in enumerate(truth):
        scale = 1 - zoom * at
        places = 100 + scale * y, 100 + scale * x + pan * at
        frame = np.stack([ndimage.map_coordinates(plane, places, order=1) for plane in ground])
        mask[5 + at : 21 + at, 90 - at : 102 - at] = True
        frame[:, mask] = np.array([[235], [30], [40]])
        frames.append(frame + rng.normal(0, 2, frame.shape))
    clip = torch.tensor(np.clip(frames, 0, 255)).byte()
    assert iou(MODEL.predict(clip).mask, truth) > 0.7
    assert iou(streamed(clip, 24)[24:] > 0.5, truth[24:]) > 0.7


@pytest.mark.parametrize("head", ["builtin", None])
def test_what_is_ignored_changes_nothing_elsewhere(head):
    model = lrtorch.create_model("foreground", head=head)
    clip, truth = scene(WALK)
    ignore = torch.zeros(60, 80, dtype=torch.bool)
    ignore[42:, 20:] = True
    flickering = clip.clone()
    flickering[::3, :, ignore] = 255
    found = model.predict(flickering, ignore=ignore)
    assert torch.equal(found.map, model.predict(clip, ignore=ignore).map)
    assert iou(found.mask, truth) > 0.8
    with pytest.raises(lrtorch.InputError, match="ignore"):
        model.predict(clip, ignore=ignore[1:])


@pytest.mark.parametrize("head", ["builtin", None])
def test_a_higher_sensitivity_marks_more(head):
    clip = scene(WALK[:24])[0]
    models = (lrtorch.create_model("foreground", head=head, sensitivity=x) for x in (0.1, 0.9))
    low, high = (model.predict(clip).mask for model in models)
    assert (high >= low).all()
    assert high.sum() > low.sum()


def test_specks_are_found_in_a_large_frame():
    rng = np.random.default_rng(0)
    ground = 110 + ndimage.gaussian_filter(rng.normal(0, 400, (3, 720, 1280)), (0, 6, 6))
    clip = torch.tensor(ground).byte().repeat(12, 1, 1, 1)
    places = list(enumerate(rng.integers(20, 700, (12, 2))))
    for at, (y, x) in places:
        clip[at, :, y : y + 4, x : x + 4] += 60
    mask = MODEL.predict(clip).mask
    assert sum(mask[at, 0, y : y + 4, x : x + 4].any() for at, (y, x) in places) >= 10
    assert mask.sum() < 12 * 100


def test_a_batch_and_a_list_give_each_clip_its_own_result():
    clips = [scene(WALK[:20], seed)[0] for seed in range(2)]
    assert torch.equal(MODEL(torch.stack(clips))[1], MODEL(clips[1]))
    assert [len(soft) for soft in MODEL([clips[0], clips[1][:9]])] == [20, 9]


@pytest.mark.parametrize(
    ("clip", "message"),
    [
        (torch.rand(1, 3, 20, 20), "two frames"),
        (torch.rand(3, 20, 20), r"\(T, C, H, W\)"),
        (torch.arange(6.0).view(6, 1, 1, 1).expand(6, 3, 20, 20) % 2, "no clip"),
        (torch.full((4, 1, 20, 20), torch.nan), "NaN"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_clip_is_named(clip, message):
    with pytest.raises(lrtorch.InputError, match=message):
        MODEL(clip)


def streamed(clip, size):
    stream, maps, pushed = MODEL.stream(), [], 0
    for frames in clip.split(size):
        maps.append(stream.push(frames).map)
        pushed += len(frames)
        assert pushed - sum(map(len, maps)) <= stream.delay <= 30
        assert len(stream._bank) <= MODEL.samples
    return torch.cat([*maps, stream.flush().map])


def test_a_stream_ignores_its_chunks_and_recovers_from_a_cut():
    first, (second, truth) = scene(WALK * 2)[0], scene(WALK * 2, seed=1)
    clip = torch.cat([first[:110], second])
    found = streamed(clip, 7)
    assert torch.equal(found, streamed(clip, 100))
    assert iou(found[160:] > 0.5, truth[50:]) > 0.8
    assert iou(MODEL.predict(clip).mask[110:], truth) > 0.8


def test_metrics_pool_within_a_clip_and_average_over_clips():
    truth = np.array([[255, 255, 255, 0, 50, 85, 170]], np.uint8)
    metrics = ForegroundMetrics()
    metrics.update(np.array([[1, 1, 0, 0, 1, 1, 1]]), truth, "a")
    metrics.update(np.zeros((1, 7)), truth, "a")
    metrics.update(truth == 255, truth, "b")
    expected = {"f": (4 / 9 + 1) / 2, "precision": (2 / 3 + 1) / 2, "recall": (2 / 6 + 1) / 2}
    assert metrics.compute() == pytest.approx(expected)


def test_a_real_person_who_stands_still(data):
    frames, truths = load_clip("CaVignal")
    assert f_measure(MODEL.predict(torch.from_numpy(frames).permute(0, 3, 1, 2)).mask, truths) > 0.9


def test_no_stray_cpu_tensor_on_a_fake_cuda_device():
    with FakeTensorMode(allow_non_fake_inputs=True):
        result = MODEL.predict(torch.empty(14, 3, 24, 32, device="cuda"))
    assert result.map.is_cuda
    assert result.background.is_cuda


def test_five_pixels_are_found_in_1080p():
    generator = torch.Generator().manual_seed(0)
    ground = torch.randint(60, 120, (1, 1, 27, 48), generator=generator, dtype=torch.uint8)
    ground = torch.nn.functional.interpolate(ground, (1080, 1920), mode="bilinear")
    clip = ground + torch.randint(4, (20, 1, 1080, 1920), generator=generator, dtype=torch.uint8)
    for time, frame in enumerate(clip):
        frame[:, 501:506, 300 + 13 * time : 305 + 13 * time] = 220
    mask = lrtorch.create_model("foreground").predict(clip).mask
    assert sum(bool(mask[t, 0, 501:506, 300 + 13 * t : 305 + 13 * t].any()) for t in range(20)) > 15


def test_a_clip_of_two_frames_warns():
    with pytest.warns(UserWarning, match="2 frames is too short"):
        lrtorch.create_model("foreground").predict(torch.zeros(2, 3, 32, 32))
