"""`model.decomposition` shows the solve that `predict` runs."""

import numpy as np
import pytest
import torch
from samples import iou
from skimage import data
from torch.nn.functional import fold

import lrtorch

PHOTO = torch.from_numpy(data.coffee()[::4, ::4]).permute(2, 0, 1)
OTHER = torch.from_numpy(data.chelsea()[::3, ::3][:, :150]).permute(2, 0, 1)
PHOTOS = [PHOTO, OTHER.mT, OTHER]


def assert_history_ends_at_the_status(parts):
    for values in filter(torch.is_tensor, vars(parts.history).values()):
        assert values.isfinite().sum(1).tolist() == parts.iterations.tolist()
    last = parts.history.residual.gather(1, parts.iterations[:, None] - 1)[:, 0]
    torch.testing.assert_close(last, parts.residual)


@pytest.mark.parametrize("name", ["bfmn", "dnn_emr", "group_s23", "rpca"])
def test_a_saliency_map_is_the_painted_size_of_s(name):
    model = lrtorch.create_model(name, refinement="none", drawing="flat")
    side = model.regions.side  # at which the map is not resampled
    photos = torch.nn.functional.interpolate(torch.stack([PHOTO, OTHER]) / 255, (side, side))
    parts, result = model.decomposition(photos), model.predict(photos)
    sizes = parts.sparse.abs().sum(1)
    sizes = sizes - sizes.amin(1, keepdim=True)
    torch.testing.assert_close(parts.paint(sizes / sizes.amax(1, keepdim=True)), result.map)
    assert parts.iterations.tolist() == result.iterations.tolist()
    apart = torch.linalg.matrix_norm(parts.matrix - parts.low_rank - parts.sparse)
    assert (apart <= 1.001 * parts.residual * torch.linalg.matrix_norm(parts.matrix)).all()
    assert_history_ends_at_the_status(parts)


def test_a_list_keeps_its_order_and_one_photograph_has_no_batch():
    model = lrtorch.create_model("dnn_emr")
    together = model.decomposition(PHOTOS)
    painted = together.paint(together.matrix[:, :3])
    for at, photo in enumerate(PHOTOS):
        alone = model.decomposition(photo)
        close = {"atol": 1e-3, "rtol": 1e-3}
        torch.testing.assert_close(alone.low_rank, together.low_rank[at], **close)
        torch.testing.assert_close(alone.mixture, together.mixture[at], **close)
        torch.testing.assert_close(alone.paint(alone.matrix[:3].numpy()), painted[at], **close)
        assert painted[at].shape == photo.shape
        assert alone.history.dual_residual.shape == (alone.iterations,)


def test_painted_features_lie_on_the_picture_within_its_bars():
    framed = torch.nn.functional.pad(PHOTO, (0, 0, 25, 25))
    parts = lrtorch.create_model("bfmn", centred=False).decomposition(framed)
    inside = parts.paint(torch.ones(256, dtype=torch.bool))[0]
    assert inside[30:120].all()
    assert not inside[:24].any()
    assert not inside[126:].any()
    red = parts.paint(parts.matrix[0])[0]
    assert np.corrcoef(red[inside], framed[0][inside])[0, 1] > 0.8


@pytest.mark.parametrize("shape", [(), (256,), (2, 255), (3, 256), (2, 256, 3), (2, 1, 1, 256)])
def test_values_of_a_wrong_shape_are_refused(shape):
    parts = lrtorch.create_model("bfmn").decomposition(torch.stack([PHOTO, OTHER]))
    with pytest.raises(lrtorch.InputError, match=r"\(2, 256\) or \(2, C, 256\)"):
        parts.paint(torch.zeros(shape))


@pytest.mark.parametrize("name", ["bfmn", "ipi", "pfe"])
def test_a_model_with_no_solver_says_so(name):
    with pytest.raises(lrtorch.InputError, match="no solver"):
        lrtorch.create_model(name, solver="none").decomposition(PHOTO)


def frame(height, width, seed=0):
    noise = torch.rand(1, height, width, generator=torch.Generator().manual_seed(seed))
    ground = torch.linspace(0, 1, width) + noise / 20
    ground[0, 20:23, 40:43] += 1
    return ground


@pytest.mark.parametrize("name", ["rs12nipi_fast", "ript"])
def test_an_infrared_target_image_is_the_mean_of_the_patches_of_e(name):
    model = lrtorch.create_model(name, patches={"size": 20, "step": 10}, repair=False)
    frames = torch.stack([frame(60, 80, seed) for seed in (0, 1)])
    parts, result = model.decomposition(frames), model.predict(frames)

    def averaged(matrix):
        sums = [fold(x.mT, (60, 80), 20, stride=10) for x in (matrix, torch.ones_like(matrix))]
        return sums[0] / sums[1]

    scale = averaged(parts.matrix).amax((1, 2, 3), keepdim=True)  # a frame is brought to [0, 1]
    torch.testing.assert_close((averaged(parts.sparse) / scale).clamp(0, 1), result.map)
    assert result.map.max() > 0.1
    assert parts.iterations.tolist() == result.iterations.tolist()
    assert_history_ends_at_the_status(parts)


def test_the_tiles_of_a_large_frame_are_joined():
    model = lrtorch.create_model("ipi", patches={"size": 20, "step": 10, "tile": 60})
    frames = [frame(60, 110), frame(40, 60), frame(60, 110, seed=1)]
    parts = model.decomposition(frames)
    assert [x.shape for x in parts.sparse] == [(50, 400), (15, 400), (50, 400)]
    assert parts.iterations.tolist() == model.predict(frames).iterations.tolist()
    assert_history_ends_at_the_status(parts)
    value = torch.linalg.svdvals(parts.low_rank[2].view(2, 25, 400)).sum() * model.low_rank.weight
    value += parts.sparse[2].abs().sum() * model.sparse.weight
    torch.testing.assert_close(parts.history.objective[2, parts.iterations[2] - 1], value)
    with pytest.raises(lrtorch.InputError, match="not a list"):
        parts.svd()


@pytest.mark.parametrize("p", [1, 0.8])
def test_an_embeddings_history_ends_at_the_energy_of_its_channels(p):
    points = torch.randn(2, 40, 2, generator=torch.Generator().manual_seed(0)).double()
    points[:, :20] += 4
    weights = 7 * torch.exp(-(points[:, None] - points[:, :, None]).square().sum(-1) / 4)
    flat = lrtorch.embed(weights, 2, p=p, history=True)
    assert torch.equal(flat.channels, lrtorch.embed(weights, 2, p=p).channels)
    jumps = torch.cdist(flat.channels, flat.channels, p=1)
    energy = (weights * jumps).triu(1).pow(p).sum((1, 2))
    torch.testing.assert_close(flat.history.objective[[0, 1], flat.iterations - 1], energy)
    assert_history_ends_at_the_status(flat)


@pytest.mark.parametrize("name", ["pfe", "pfe_ucm"])
def test_a_segmentation_model_gives_the_embedding_that_it_cuts(name):
    model = lrtorch.create_model(name, regions={"count": 200})
    flat, result = model.decomposition(PHOTOS), model.predict(PHOTOS)
    assert flat.iterations.tolist() == result.iterations.tolist()
    assert_history_ends_at_the_status(flat)
    for weighted, cuts in zip(flat.weighted, result.cuts, strict=True):
        torch.testing.assert_close(weighted.T, cuts.partitions.embedding[0], atol=1e-3, rtol=0)
    stage_one = model.solver.outer * model.solver.inner
    last = flat.history.objective[range(3), flat.iterations - 1]
    assert (last < flat.history.objective[:, stage_one - 1]).all()


def test_a_clip_splits_into_its_scene_and_what_moves():
    scene = PHOTO / 255 * torch.linspace(0.8, 1, 24)[:, None, None, None]
    clip, moves = scene.clone(), torch.zeros(24, 1, 100, 150, dtype=torch.bool)
    for time in range(24):
        moves[time, :, 40:60, 5 * time : 5 * time + 20] = True
    clip = clip.where(~moves, torch.tensor([0.0, 0, 1])[:, None, None])
    parts = lrtorch.create_model("foreground").decomposition(clip)
    torch.testing.assert_close(parts.matrix, clip)
    assert (parts.low_rank - scene).abs().mean() < 0.005
    assert iou(parts.sparse.any(1, keepdim=True), moves) > 0.8
    assert parts.svd()[0].shape[0] == clip[0].numel()
    with pytest.raises(lrtorch.InputError, match="single_frame"):
        lrtorch.create_model("moving_targets").decomposition(clip)
