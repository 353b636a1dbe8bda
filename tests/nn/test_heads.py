"""The network, the file and the training loop that every task's head shares."""

from functools import partial

import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st

from lrtorch import InputError
from lrtorch.nn import (
    Example,
    MaskHead,
    Schedule,
    adapt_head,
    collect,
    fit_head,
    head_bytes,
    load_head,
    overlap,
)
from lrtorch.nn.mask_head import BUILT_IN, read_file

HEAD = MaskHead("foreground", 2, (8, 8))
SCHEDULE = Schedule(steps=150, batch=4, crop=16, learning_rate=0.03)


def squares(count, seed):
    """The first plane shows a square through noise, and the second one that is no object."""
    generator = torch.Generator().manual_seed(seed)
    for _ in range(count):
        shapes = torch.zeros(2, 24, 24)
        for plane in shapes:
            top, left = torch.randint(16, (2,), generator=generator)
            plane[top : top + 8, left : left + 8] = 1
        planes = shapes + 0.3 * torch.randn(shapes.shape, generator=generator)
        yield Example.of(planes, shapes[:1])


@given(st.integers(1, 40), st.integers(1, 40))
def test_logits_have_the_size_of_the_planes(height, width):
    assert HEAD(torch.ones(1, 2, height, width)).shape == (1, 1, height, width)


def test_a_fit_learns_repeats_itself_and_touches_nothing_else():
    examples = collect(squares(16, seed=0))
    unseen = collect(squares(8, seed=1))
    before = torch.get_rng_state()
    with torch.inference_mode():
        head = fit_head(HEAD, examples, SCHEDULE)
    assert torch.equal(before, torch.get_rng_state())
    assert overlap(HEAD, unseen) < 0.3
    assert overlap(head, unseen) > 0.85
    again = fit_head(HEAD, examples, SCHEDULE)
    assert all(map(torch.equal, head.parameters(), again.parameters()))


def test_adapting_keeps_what_is_best_on_the_other_examples():
    right, score = collect(squares(20, 0)), partial(overlap, examples=collect(squares(8, 1)))
    learnt, before, after, _ = adapt_head(HEAD, right, score, SCHEDULE)
    assert before < 0.5 < after == score(learnt)
    wrong = [each._replace(target=1 - each.target) for each in right]
    assert (
        adapt_head(learnt, wrong, score, SCHEDULE._replace(steps=60, learning_rate=0.1))[0]
        is learnt
    )


def test_a_head_moves_far_only_where_a_gentle_fit_fails():
    right, score = collect(squares(20, 0)), partial(overlap, examples=collect(squares(8, 1)))
    held = SCHEDULE._replace(learning_rate=SCHEDULE.learning_rate / 4, anchor=1e4)
    bold = adapt_head(HEAD, right, score, held)
    assert (bold.moved_far, bold.after > 0.5) == (True, True)
    assert not adapt_head(bold.head, right, score, held).moved_far


def test_a_small_gain_moves_a_head_a_quarter_of_the_way():
    right, brief = collect(squares(8, 0)), SCHEDULE._replace(steps=5)

    def moved(head):
        return float((head.first.weight - HEAD.first.weight).norm())

    fitted = adapt_head(HEAD, right, lambda head: 0.9 + moved(head) / 100, brief)
    assert moved(fitted.head) == pytest.approx(moved(fit_head(HEAD, right, brief)) / 4, rel=0.05)


def test_an_anchor_holds_the_weights_near_their_start():
    def moved(anchor):
        head = fit_head(HEAD, collect(squares(8, 0)), SCHEDULE._replace(steps=60, anchor=anchor))
        return sum(
            (x - y).norm() for x, y in zip(head.parameters(), HEAD.parameters(), strict=True)
        )

    assert moved(10) < moved(0) / 2


def test_a_fit_learns_nothing_from_pixels_without_a_label():
    def fitted(under_the_void):
        planes, target, weight = next(squares(1, seed=0))
        weight[:, :, 20:] = 0
        target[:, :, 20:] = under_the_void
        schedule = Schedule(steps=3, batch=2, crop=24, learning_rate=0.03)
        return fit_head(HEAD, [Example(planes, target, weight)], schedule)

    assert all(map(torch.equal, fitted(0).parameters(), fitted(1).parameters()))


def test_labels_with_no_object_are_refused():
    with pytest.raises(InputError, match="every label is empty"):
        fit_head(HEAD, [Example.of(torch.ones(2, 8, 8), torch.zeros(1, 8, 8))], SCHEDULE)


def test_the_store_is_bounded_and_samples_early_and_late_alike():
    numbered = (Example.of(torch.full((2, 4, 4), n), torch.ones(1, 4, 4)) for n in range(2000))
    kept = collect(numbered, most_bytes=200 * 128)
    assert 100 < len(kept) <= 200
    assert 0.35 < sum(each.planes[0, 0, 0] < 1000 for each in kept) / len(kept) < 0.65


def test_a_saved_head_gives_its_logits(tmp_path):
    (tmp_path / "head").write_bytes(head_bytes(HEAD))
    planes = next(squares(1, seed=0)).planes[None]
    loaded = load_head(tmp_path / "head", "foreground")
    torch.testing.assert_close(loaded(planes), HEAD(planes), atol=0.01, rtol=0)


def without_a_layer(data):
    stamp = {"format": "lrtorch-head", "version": "2", "task": "foreground"}
    tensors = safetensors.torch.load(data)
    del tensors["up.0.weight"]
    return safetensors.torch.save(tensors, stamp)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[:-9], "cannot be read"),
        (lambda data: b"", "cannot be read"),
        (lambda data: data[:-2] + bytes([data[-2] ^ 1, data[-1]]), "damaged"),
        (without_a_layer, "damaged"),
        (lambda data: data.replace(b'"version":"2"', b'"version":"9"'), "upgrade"),
        (lambda data: head_bytes(MaskHead("dino", 2, (4,))), "fitted for dino"),
        (lambda data: safetensors.torch.save({"x": torch.ones(1)}), "not written by"),
    ],
    ids=["cut short", "empty", "one bit", "a layer", "newer", "another task", "foreign"],
)
def test_a_wrong_file_is_refused_by_name(spoil, message, tmp_path):
    (tmp_path / "mine").write_bytes(spoil(head_bytes(HEAD)))
    with pytest.raises(InputError, match=f"mine.*{message}"):
        load_head(tmp_path / "mine", "foreground")


@pytest.mark.parametrize("path", sorted(BUILT_IN.iterdir()), ids=lambda path: path.stem)
def test_a_built_in_head_is_small_and_whole(path):
    assert path.stat().st_size < 400_000
    task, dash, release = path.stem.partition("-")
    assert load_head(f"builtin{dash}{release}", task).task == read_file(path)[0]["task"]
