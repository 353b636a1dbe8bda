"""What each release offered keeps working, and what it stored opens. See released/make.py."""

import json
import pickle
import shutil
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pytest
import torch
import yaml
from released.make import (
    CLIP_MODELS,
    FEW_PIXELS,
    FLOAT64_MAPS,
    HEADED,
    PAPER_RUNS,
    RUNS,
    given,
    interface,
    own_features,
    parameters,
    sample,
    table,
)
from safetensors.torch import load_file
from samples import ROOT, iou, picture, planted, rows, tensor

import lrtorch
from lrtorch.compat import moved
from lrtorch.compat.defaults import EQUIVALENT, RETUNED
from lrtorch.config import compose, flatten, read_option
from lrtorch.imaging.batch import resize
from lrtorch.io.pixels import as_bytes, nearest
from lrtorch.penalties import L1, Penalty
from lrtorch.saliency import Head
from lrtorch.segmentation import SegmentationMetrics, SegmentationModel

HOMES = [ROOT / "tests/released" / name for name in ("0.1.0", "0.2.0", "0cec349", "b502250")]
each_release = pytest.mark.parametrize("home", HOMES, ids=lambda home: home.name)
since_clips = pytest.mark.parametrize("home", HOMES[1:], ids=lambda home: home.name)
since_heads = pytest.mark.parametrize("home", HOMES[2:], ids=lambda home: home.name)
each_way = pytest.mark.parametrize("how", ["model={}", "config=out/config.yaml"])
# Their methods were replaced by 0cec349. A resumed run says so.
REPLACED = {("0.1.0", "pfe_ucm"), ("0.2.0", "foreground"), ("0.2.0", "moving_targets")}
# These moved then too, but only on a picture of flat colours such as the sample, which they mended.
MENDED = {("0.1.0", "pfe"), ("0.2.0", "pfe"), ("0.2.0", "pfe_ucm")}


def recorded(name):
    """Each release's (key, value) pairs, once."""
    pairs = [pair for home in HOMES for pair in json.loads((home / name).read_text()).items()]
    unique = {json.dumps(pair): pair for pair in pairs}
    return [pytest.param(*pair, id=pair[0]) for pair in unique.values()]


def expected(home):
    return {name: x.float() for name, x in load_file(home / "maps.safetensors").items()}


@pytest.fixture
def segment_in_float64(monkeypatch):
    """In float32, a segmentation's map holds closely on one processor alone."""
    predict = SegmentationModel.predict

    def doubled(images):
        if isinstance(images, list):
            return [doubled(each) for each in images]
        return images.double() / (255 if images.dtype == torch.uint8 else 1)

    def in_float64(model, images, *rest, **named):
        return predict(model.double(), doubled(images), *rest, **named)

    monkeypatch.setattr(SegmentationModel, "predict", in_float64)


def reference(stored, name, home):
    """The release's map in float64 if it has one, or else `stored`. It is in the same form."""
    exact = load_file(home / FLOAT64_MAPS).get(name) if home in HOMES[2:] else None
    if exact is None:
        return stored
    return exact if torch.is_tensor(stored) else as_bytes(exact)


def assert_same(found, expected):
    """Up to half precision or one grey level, over the map's own mass: a target is a few pixels."""
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    assert abs(found - expected).sum() < 2e-3 * expected.sum()
    assert abs(found - expected).max() < 1e-2 * expected.max()


def assert_as_released(found, expected, name, home):
    if (home.name, name) not in REPLACED | MENDED:
        return assert_same(found, reference(expected, name, home))
    white = expected.max() if torch.is_tensor(expected) else 255
    found, expected = found / white, expected / white
    if name == "pfe_ucm":  # merging takes fewer rounds now, which moves the heights within noise
        assert abs(found - expected).mean() < 0.03
        assert ((found > 0.55) == (expected > 0.55)).sum() > 0.99 * (expected >= 0).sum()
    elif name == "foreground":  # it has fewer rules now, which moves the outlines a little
        assert abs(found - expected).mean() < 0.02
        assert iou(found > 0.5, expected > 0.5) > 0.8
    else:
        assert abs(found - expected).sum() < 0.1 * expected.sum()


@pytest.mark.parametrize("name", [*RUNS, *CLIP_MODELS])
def test_the_comparison_rejects_a_map_that_is_a_little_off(name):
    stored = expected(HOMES[2])[name]
    with pytest.raises(AssertionError):
        assert_same(0.995 * stored, stored)


@pytest.mark.parametrize(("path", "released"), recorded("interface.json"))
def test_names_and_signatures_hold(path, released):
    thing = resolve_name(path)
    if released is None:
        return
    now = {name: (at, kind, default) for at, (name, kind, default) in enumerate(parameters(thing))}
    for at, (name, kind, default) in enumerate(released):
        place, kind_now, default_now = now.pop(name)
        assert default in ("", default_now)
        if kind == "POSITIONAL_OR_KEYWORD":
            assert (place, kind_now) == (at, kind)
    assert [n for n, (_, kind, default) in now.items() if not default and "VAR" not in kind] == []


def test_a_new_release_promises_only_what_the_manual_names():
    promised = interface()
    assert {"lrtorch:decompose", "lrtorch.saliency:SaliencyModel.predict"} <= promised.keys()
    assert "lrtorch.saliency:SaliencyModel.maps_of" not in promised


def test_each_module_that_moved_is_found_at_its_old_place():
    for home in moved._HOLDS:
        names = {name for name in vars(import_module(f"lrtorch.{home}")) if name[0] != "_"}
        for old in moved._taken_in_by(home):
            assert names <= vars(import_module(f"lrtorch.{old}")).keys(), old


@pytest.mark.parametrize("name", ["salient_objects", "small_targets", "pfe_ucm"])
def test_the_stages_run_one_by_one_as_they_were_released(name):
    model = lrtorch.create_model(name)
    images = given(model.task)[None]
    describe, decompose, score = model.stages()
    expected = model.predict(images)
    if model.task == "saliency":
        description = describe(describe.shrink([images / 255]))
        scored = score(description, decompose(description))
        torch.testing.assert_close(score.drawing.enlarge(scored.map, images / 255), expected.map)
    elif model.task == "infrared":
        frames = [describe(images)]
        (scored,) = score(frames, [each.target for each in decompose(frames)])
        torch.testing.assert_close(scored.map, expected.map[:, 0])
    else:
        size = describe.regions.working_size(*images.shape[2:])
        description = describe(resize(images / 255, size))
        labels = score(description, decompose(description)).cut(4, None)
        truth = nearest(sample(model.task)[1], labels.shape[2:])
        assert SegmentationMetrics.measure(labels[0], truth)["regions"][0] > 0.9  # the covering


@pytest.mark.parametrize(("choice", "released"), recorded("configs.json"))
def test_config_keys_and_values_hold(choice, released):
    group, name = choice.split("=")
    now = dict(flatten(compose([choice]) if group == "model" else read_option(group, name)))
    assert released.keys() <= now.keys()
    for key, target in released.items():
        if key.endswith("_target_") and target:
            assert issubclass(resolve_name(now[key]), resolve_name(target))
    # A value may change only if a resumed run knows the earlier one.
    known = {(f"model.{key}", *pair) for option in RETUNED for key, pair in option.items()}
    known |= {tuple(change) for _, *change in EQUIVALENT}
    prefix = "" if group == "model" else group.replace("/", ".") + "."
    changes = {(prefix + key, x, now[key]) for key, x in released.items() if x != now[key]}
    assert changes <= known


@each_release
@pytest.mark.usefixtures("segment_in_float64")
def test_pickled_models_give_their_maps(home):
    maps = expected(home)
    for name, model in pickle.loads((home / "models.pickle").read_bytes()).items():
        assert_as_released(model.predict(given(model.task)).map, maps[name], name, home)


@each_release
def test_a_fitted_head_gives_its_logits(home):
    found = Head.load(home / "head.safetensors")(expected(home)["head_input"])
    torch.testing.assert_close(found, expected(home)["head"], atol=0.05, rtol=0.01)


@since_heads
@pytest.mark.parametrize("name", ["salient_objects", "small_targets", "format 1"])
def test_a_head_gives_its_map_from_its_file_and_from_a_pickled_model(name, home):
    models, maps = pickle.loads((home / "headed.pickle").read_bytes())
    own = {"features": own_features()} if name == "format 1" else {}
    model = models[name]
    file = home / f"{'head' if own else name}.safetensors"
    from_file = type(model)(**model.arguments() | {"head": file})
    for each in (model, pickle.loads(pickle.dumps(model)), from_file):
        assert_same(each(given(each.task), **own), maps[name])


def with_zero_weights(model):
    for weight in model.parameters():
        weight.zero_()
    return model


@pytest.mark.parametrize(
    ("home", "name"),
    [(HOMES[2], "small_targets"), (HOMES[2], "foreground"), *((HOMES[3], x) for x in HEADED)],
    ids=lambda value: Path(value).name,
)
@pytest.mark.usefixtures("segment_in_float64")
def test_a_state_dict_loads_within_a_parent_and_gives_its_map(home, name):
    model = with_zero_weights(lrtorch.create_model(name))
    weights = load_file(home / f"{name}.state_dict.safetensors")
    parent = torch.nn.ModuleDict({"teacher": model})
    parent.load_state_dict({f"teacher.{key}": x for key, x in weights.items()})
    stored = load_file(home / "state_dict_maps.safetensors")[name]
    assert_same(model.predict(given(model.task)).map, reference(stored, name, home))


def test_a_state_dict_gives_its_map_under_the_settings_of_its_release():
    pickled = pickle.loads((HOMES[2] / "headed.pickle").read_bytes())[0]["salient_objects"]
    model = with_zero_weights(type(pickled)(**pickled.arguments() | {"head": "builtin"}))
    model.load_state_dict(load_file(HOMES[2] / "salient_objects.state_dict.safetensors"))
    stored = load_file(HOMES[2] / "state_dict_maps.safetensors")["salient_objects"]
    assert_same(model(given("saliency")), stored)


def test_small_targets_goes_back_to_its_own_head_and_keeps_a_chosen_step():
    earlier = load_file(HOMES[2] / "small_targets.state_dict.safetensors")
    model = lrtorch.create_model("small_targets")
    own, before = model.state_dict(), model(given("infrared"))
    model.load_state_dict(earlier)
    model.load_state_dict(own)
    assert torch.equal(model(given("infrared")), before)
    chosen = lrtorch.create_model("small_targets", patches={"step": 16})
    chosen.load_state_dict(earlier)
    assert chosen.patches.step == 16


def test_a_state_dict_from_before_a_model_had_a_head_loads():
    model = lrtorch.create_model("foreground")
    before = model(given("foreground"))
    model.load_state_dict({})
    assert torch.equal(model(given("foreground")), before)
    with pytest.raises(RuntimeError, match="Missing key"):
        lrtorch.create_model("small_targets").load_state_dict({})


def test_a_state_dict_with_a_head_of_format_1_loads():
    file = HOMES[0] / "head.safetensors"
    model = with_zero_weights(lrtorch.create_model("bfmn", head=file))
    model.load_state_dict({f"head.{name}": x for name, x in load_file(file).items()})
    planes = expected(HOMES[0])["head_input"]
    torch.testing.assert_close(model.head(planes), Head.load(file)(planes))


@since_clips
def test_pickled_estimators_give_their_scores_and_go_on(home):
    new = table()[90:]
    for pca, scores, usualness in pickle.loads((home / "estimators.pickle").read_bytes()):
        for _ in range(2):
            assert np.median(abs(pca.transform(new) - scores)) < 0.01
            np.testing.assert_allclose(pca.score_samples(new), usualness, rtol=0.05)
            pca = pickle.loads(pickle.dumps(pca))
        assert pca.partial_fit(new).n_samples_seen_ == 120


@since_clips
@each_way
@pytest.mark.parametrize("name", CLIP_MODELS)
def test_a_clips_output_folder_resumes_and_keeps_its_results(name, how, home, cli):
    shutil.unpack_archive(home / f"{name}.zip", ".")
    kept, lost = Path("out/maps/03.png").stat(), picture("out/maps/09.png")
    Path("out/maps/09.png").unlink()
    status, printed = cli(how.format(name), "input=in", "truth=truth", "output=out", "resume=true")
    assert status == 0, printed
    assert Path("out/maps/03.png").stat().st_mtime_ns == kept.st_mtime_ns
    assert_as_released(picture("out/maps/09.png"), lost, name, home)
    assert ("method has changed" in printed) == ((home.name, name) in REPLACED)


@each_release
@each_way
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.usefixtures("segment_in_float64")
def test_an_output_folder_resumes_and_keeps_its_results(name, how, home, cli):
    shutil.copytree(home / name, ".", dirs_exist_ok=True)
    kept, (before,) = Path("out/maps/a.png").stat(), rows("out/results.csv")
    for folder in ("in", "truth"):
        shutil.copy(f"{folder}/a.png", f"{folder}/b.png")
    words = "input=in", "truth=truth", "output=out", "resume=true", "batch_size=1"
    status, printed = cli(how.format(name), *words)
    assert status == 0, printed
    assert Path("out/maps/a.png").stat().st_mtime_ns == kept.st_mtime_ns
    assert before.items() <= rows("out/results.csv")[0].items()
    assert_as_released(picture("out/maps/b.png"), picture("out/maps/a.png"), name, home)
    assert ("method has changed" in printed) == ((home.name, name) in REPLACED)


@since_heads
@pytest.mark.parametrize("name", ["salient_objects", "small_targets", *PAPER_RUNS])
@pytest.mark.usefixtures("segment_in_float64")
def test_runs_with_a_built_in_head_or_under_paper_repeat_their_maps(name, home, cli):
    shutil.unpack_archive(home / "more_runs.zip", ".")
    paper = name in PAPER_RUNS
    run = Path(f"{name}_paper" if paper else name)
    words = [f"model={name}", f"paper={paper}", *[FEW_PIXELS] * (name == "pfe_ucm")]
    shutil.copy(run / "out/config.yaml", "saved.yaml")
    stored = reference(picture(run / "out/maps/a.png"), run.name, home)
    for new in "bc":  # the second time, it is this release that has stamped the folder
        shutil.copy(run / "in/a.png", run / f"in/{new}.png")
        status, printed = cli(
            *words, f"input={run}/in", f"output={run}/out", "resume=true", "batch_size=1"
        )
        assert status == 0, printed
        assert_same(picture(run / f"out/maps/{new}.png"), stored)
    for config, output in (("saved.yaml", "again"), ("again/config.yaml", "once_more")):
        assert cli(f"config={config}", f"input={run}/in/a.png", f"output={output}")[0] == 0
        assert_same(picture(f"{output}/maps/a.png"), stored)


@each_release
def test_a_sweeps_folder_resumes(home, cli):
    shutil.copytree(home / "bfmn", ".", dirs_exist_ok=True)
    kept, before = Path("sweep/1/maps/a.png").stat(), rows("sweep/sweep.csv")
    words = "-m model.sparse.weight=0.04,0.06 input=in truth=truth output=sweep resume=true"
    assert cli(*words.split())[0] == 0
    assert Path("sweep/1/maps/a.png").stat().st_mtime_ns == kept.st_mtime_ns
    for old, new in zip(before, rows("sweep/sweep.csv"), strict=True):
        assert old.items() <= new.items()


@each_release
@pytest.mark.parametrize("word", ["dataset=coco", "model.crop_bars=false", "model.drawing=flat"])
def test_a_newer_key_cannot_mix_other_results_into_a_folder(word, home, cli):
    shutil.copytree(home / "bfmn", ".", dirs_exist_ok=True)
    status, printed = cli(word, "input=in", "truth=truth", "output=out", "resume=true")
    assert (status, f"differs in {word.partition('=')[0]};" in printed) == (2, True), printed


def test_a_saved_config_that_lacks_a_key_gets_its_default_and_resumes(cli):
    shutil.copytree(HOMES[0] / "bfmn", ".", dirs_exist_ok=True)
    config = yaml.safe_load(Path("out/config.yaml").read_text())
    del config["workers"], config["model"]["normalized"]
    Path("older.yaml").write_text(yaml.safe_dump(config))
    status, printed = cli(
        "config=older.yaml", "input=in", "truth=truth", "output=out", "resume=true"
    )
    assert status == 0, printed


def test_a_config_that_names_its_version_is_taken_at_its_word(cli, photos):
    assert cli("input=in/p0.png", "output=out")[0] == 0
    config = yaml.safe_load(Path("out/config.yaml").read_text())
    assert config["version"] == lrtorch.__version__
    # With neither these keys nor a version, it is from before 0.3.0, which drew in another way.
    for key in ("mask_format", "dataset", "export", "cache_size"):
        del config[key]
    del config["model"]["drawing"]
    for version, is_same in ((lrtorch.__version__, True), (None, False)):
        Path("short.yaml").write_text(yaml.safe_dump(config | {"version": version}))
        status, printed = cli("config=short.yaml", "output=again", "overwrite=true")
        assert (status, "upgrade" in printed) == (0, False)
        assert np.array_equal(picture("again/maps/p0.png"), picture("out/maps/p0.png")) == is_same


def test_a_config_from_a_later_release_warns(cli, photos):
    Path("later.yaml").write_text("version: 10.0.0\ninput: in/p0.png")
    status, printed = cli("config=later.yaml", "output=out")
    assert (status, "saved by lrtorch 10.0.0" in printed) == (0, True)
    assert yaml.safe_load(Path("out/config.yaml").read_text())["version"] == lrtorch.__version__


@dataclass(frozen=True)
class Soft(Penalty):
    """Written against 0.1.0, which asked for a value and a prox."""

    def value(self, x):
        return self.weight * x.abs().sum((-2, -1))

    def prox(self, x, step):
        return x.sign() * (x.abs() - self.weight * step).relu()


def test_a_users_own_penalty_still_works():
    data, image = sum(planted(1, 30, 40, 2)), tensor(sample("saliency")[0])
    own, ours = (lrtorch.decompose(data, sparse=kind(0.15)).sparse for kind in (Soft, L1))
    torch.testing.assert_close(own, ours, atol=1e-3, rtol=0)
    own, ours = (lrtorch.create_model(sparse=kind(0.15))(image) for kind in (Soft, L1))
    torch.testing.assert_close(own, ours, atol=1e-3, rtol=0)


def test_a_users_own_hierarchy_still_gets_the_pixels_histograms():
    model, given = lrtorch.create_model("pfe_ucm"), []
    ours = model.hierarchy

    def own(regions, borders, bins, embedding):
        given.append((bins.shape, regions.labels.shape))
        return ours(regions, borders, bins, embedding)

    model.hierarchy = own
    model.predict(tensor(sample("segmentation")[0]))
    ((bins, (_, height, width)),) = given
    assert bins == (1, 60, height // 2, width // 2)
