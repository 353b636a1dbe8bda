import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from PIL import Image
from samples import iou, picture, quadrants, results, rows, sky
from scipy import ndimage

import lrtorch


def test_a_run_writes_everything(cli, photos):
    status, printed = cli("input=in", "truth=truth", "output=out", "cutouts=true")
    assert status == 0
    assert "5 of 5 written" in printed
    mask = picture("out/masks/p3.png")
    assert set(np.unique(mask)) == {0, 255}
    assert iou(mask, picture("truth/p3.png")) > 0.9
    cutout = picture("out/cutouts/p3.png")
    off_the_edge = ndimage.minimum_filter(mask, 7) == ndimage.maximum_filter(mask, 7)
    whole = np.dstack([picture("in/p3.png"), mask])
    np.testing.assert_array_equal(cutout[off_the_edge], whole[off_the_edge])
    assert iou(cutout[..., 3] > 127, picture("truth/p3.png")) > 0.9
    metrics, table = json.loads(Path("out/metrics.json").read_text()), rows("out/results.csv")
    assert metrics["wf"] == pytest.approx(np.mean([float(row["wf"]) for row in table]), abs=1e-5)
    assert [(row["name"], row["status"]) for row in table] == [(f"p{n}", "ok") for n in range(5)]
    assert json.loads(Path("out/lrtorch.json").read_text())["format_version"] == 1


def test_other_tools_maps_get_the_same_scores(cli, photos):
    cli("input=in", "truth=truth", "output=out")
    assert cli("maps=out/maps", "truth=truth", "output=scored")[0] == 0
    assert Path("scored/metrics.json").read_text() == Path("out/metrics.json").read_text()


def test_infrared_stacks_give_a_result_for_each_frame(cli):
    stack = np.stack([sky([(20 + 10 * n, 50)], n) for n in range(5)])
    np.save("clip.npy", (stack * 60).astype(np.uint16))
    np.save("clip_mask.npy", stack - np.stack([sky([], n) for n in range(5)]) > 20)
    assert cli("model=rs12nipi_fast", "input=clip.npy", "truth=clip_mask.npy", "output=out")[0] == 0
    found = [(r["frame"], round(float(r["y"]))) for r in rows("out/detections.csv")]
    assert found == [(f"clip/000{n}", 20 + 10 * n) for n in range(5)]
    assert json.loads(Path("out/metrics.json").read_text())["pd"] == 1


def test_segmentation_writes_labels_and_scores_label_images(cli):
    photo, labels = quadrants()
    Image.fromarray(photo).save("a.png")
    Image.fromarray(labels.astype(np.uint16) * 1000).save("b.png")
    assert cli("model=pfe", "model.segments=4", "input=a.png", "truth=b.png", "output=out")[0] == 0
    assert picture("out/labels/a.png").dtype == np.uint16
    assert picture("out/embeddings/a.png").shape == photo.shape
    metrics = json.loads(Path("out/metrics.json").read_text())
    assert metrics["covering"] == metrics["covering_fixed"] > 0.95


def test_a_head_is_fitted_saved_and_used_again(cli, photos, tiny_dino):
    words = "model=dino", f"model.features.weights={tiny_dino}", "input=in", "model/regions=coarse"
    assert cli(*words, "output=a", "fit=my head.safetensors")[0] == 0
    assert cli(*words, "output=b", "head=my head.safetensors")[0] == 0
    assert cli("config=a/config.yaml", "output=c")[0] == 0
    assert cli(*words, "output=plain")[0] == 0
    assert results("a") == results("b") == results("c") != results("plain")
    status, printed = cli(*words, "output=d", "fit=my head.safetensors")
    assert (status, "exists" in printed) == (2, True)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("input=nowhere", "nowhere' does not exist"),
        ("input=empty", "holds no images"),
        ("input=in model=bfnm", "did you mean 'bfmn'"),
        ("inptu=in", "did you mean 'input'"),
        ("input=in model.sparse.wieght=1", "did you mean 'model.sparse.weight'"),
        ("input=in model/sparse=l22", "did you mean"),
        ("input=in model.sparse.weight=-1", "model.sparse.weight must be"),
        ("input=in model.low_rank.rank=99", "rank=99"),
        ("input=in model/detector=paper", "unknown key"),
        ("input=in model/prior=semantic", "features=dino"),
        ("input=in batch_size=0", "batch_size must be"),
        ("input=in model=bfmn,smd", "add -m"),
        ("input=in device=gpu", "device cannot be"),
        ("input=in device=cuda:99", "use device=cpu"),
        ("input=in fit=h", "model=dino"),
        ("input=in head=in/p0.png", "cannot be read"),
        ("input=in truth=in/p0.png model=pfe cutouts=true", "cutouts is for other models"),
        ("in", "did you mean input=in"),
        ("--input in", "write input=VALUE"),
        ("config=in/p0.png", "is not YAML"),
        ("-m input=in model.sparse.weight=0.1,-1", "model.sparse.weight must be"),
    ],
)
def test_a_wrong_call_gets_one_message_and_writes_nothing(cli, photos, words, message):
    Path("empty").mkdir()
    status, printed = cli(*words.split(), "output=out")
    assert status == 2
    assert message in printed
    assert printed.count("\n") == 1
    assert not Path("out").exists()


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_cuda_with_no_gpu_is_refused(cli):
    assert cli("device=cuda") == (
        2,
        "lrtorch: device=cuda, but torch finds 0 CUDA GPUs; use device=cpu\n",
    )


@pytest.mark.parametrize("word", ["--help", "modle=bfmn"])
def test_help_and_a_mistyped_key_do_not_import_torch(word):
    code = f"import sys, lrtorch.app.cli as c; c.main([{word!r}]); sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_help_lists_every_model(cli):
    assert all(f"\n  {name} " in cli("--help")[1] for name in lrtorch.list_models())


AWKWARD = ["photos (1)", "a=b, it's #1 & [x]", "~照片", "2024_01", "${x} ${"]


@pytest.mark.parametrize("name", AWKWARD)
def test_paths_arrive_as_typed_and_survive_the_saved_config(cli, photos, name):
    photos.rename(name)
    assert cli(f"input={name}", f"output={name}.out")[0] == 0
    assert cli(f"config={name}.out/config.yaml", "output=again")[0] == 0
    assert results(f"{name}.out") == results("again")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_config_edited_on_windows_works(cli, photos, encoding):
    cli("input=in", "output=out", "model.sparse=l1", "model.solver.tol=0.002")
    text = Path("out/config.yaml").read_text().replace("0.002", "2e-3").replace("\n", "\r\n")
    Path("edited.yaml").write_bytes(text.encode(encoding))
    assert cli("config=edited.yaml", "output=again")[0] == 0
    assert results("out") == results("again")


def test_a_sweep_ends_in_a_comparison(cli, photos):
    name = " ".join(AWKWARD)
    photos.rename(name)
    words = f"input={name}", "truth=truth", "model/sparse=l1"
    status, printed = cli(
        "-m", *words, f"output={name}.out", "model.sparse.weight=0.1,0.3", "model=bfmn,smd"
    )
    assert status == 0
    table = rows(f"{name}.out/sweep.csv")
    assert [(row["model.sparse.weight"], row["model"]) for row in table] == [
        (weight, model) for weight in ("0.1", "0.3") for model in ("bfmn", "smd")
    ]
    assert f"Best wf: job {max(table, key=lambda row: float(row['wf']))['job']}" in printed
    cli(*words, "output=alone", "model.sparse.weight=0.3", "model=smd")
    assert results(f"{name}.out/3") == results("alone")
    saved = yaml.safe_load(Path(f"{name}.out/3/config.yaml").read_text("utf-8"))
    assert saved["model"]["sparse"]["_target_"].endswith("L1")


def test_a_sweep_runs_under_joblib(photos):
    words = "-m hydra/launcher=joblib hydra.launcher.n_jobs=2 model=bfmn,rpca"
    words += " input=in truth=truth output=s"
    done = subprocess.run([sys.executable, "-m", "lrtorch", *words.split()], cwd=photos.parent)
    assert done.returncode == 0
    assert [float(row["iou"]) > 0.9 for row in rows(photos.parent / "s/sweep.csv")] == [True] * 2
