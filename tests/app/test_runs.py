"""Runs that lose nothing: resuming and replacing."""

import errno
import os
import shutil
import weakref
from pathlib import Path

import pytest
import torch
from PIL import Image
from samples import picture, results, rows

from lrtorch.app.execution import pipeline
from lrtorch.app.outputs import results as outputs
from lrtorch.app.outputs.folder import OutputFolder
from lrtorch.infrared import InfraredModel
from lrtorch.saliency import SaliencyModel

RUN = "input=in", "truth=truth", "batch_size=2"


@pytest.fixture
def solved(monkeypatch):
    """The sizes of the batches that reach the model."""
    sizes, predict = [], SaliencyModel.predict

    def counting(model, images):
        sizes.extend([len(images)] if isinstance(images, list) else [])
        return predict(model, images)

    monkeypatch.setattr(SaliencyModel, "predict", counting)
    return sizes


@pytest.mark.parametrize(
    ("error", "status"), [(KeyboardInterrupt(), 130), (OSError(errno.ENOSPC, "No space left"), 1)]
)
def test_a_broken_run_resumes_to_the_same_results(cli, photos, monkeypatch, solved, error, status):
    cli(*RUN, "output=whole")
    write, calls = Path.write_bytes, []

    def failing(path, data):
        calls.append(path)
        if len(calls) < 13:
            return write(path, data)
        write(path, data[: len(data) // 2])
        raise error

    with monkeypatch.context() as patched:
        patched.setattr(Path, "write_bytes", failing)
        found, printed = cli(*RUN, "output=out", "workers=0")
    assert (found, "resume=true" in printed) == (status, True)
    assert [picture(path).shape for path in Path("out").rglob("*.png")] == [(96, 128)] * 6
    for journal in Path("out/.lrtorch").glob("*.jsonl"):
        journal.write_text(journal.read_text() + '{"name": "cut sho')
    solved.clear()
    assert cli(*RUN, "output=out", "resume=true")[0] == 0
    assert solved == [2, 1]
    assert results("out") == results("whole")


def test_resuming_never_mixes_old_results_with_new(cli, photos):
    cli(*RUN, "output=out")
    status, printed = cli(*RUN, "output=out", "resume=true", "model.sparse.weight=0.2")
    assert (status, "model.sparse.weight" in printed) == (2, True)
    shutil.copy2("in/p3.png", "in/p0.png")
    Path("in/p4.png").unlink()
    Image.new("L", (128, 96)).save("truth/p2.png")
    assert cli(*RUN, "output=out", "resume=true")[0] == 0
    cli(*RUN, "output=fresh")
    assert results("out") == results("fresh")


def test_replacing_takes_an_option_and_spares_what_is_not_ours(cli, photos):
    cli("input=in", "output=out")
    before = results("out")
    status, printed = cli("input=in/p0.png", "output=out")
    assert (status, "overwrite=true" in printed, results("out")) == (2, True, before)
    Path("out/maps/mine.txt").write_text("keep")
    assert cli("input=in/p0.png", "output=out", "overwrite=true")[0] == 0
    assert sorted(path.name for path in Path("out/maps").iterdir()) == ["mine.txt", "p0.png"]
    Path("out/maps/p1.png").write_text("mine too")
    status, printed = cli("input=in", "output=out", "overwrite=true")
    assert (status, "was not written by lrtorch" in printed) == (2, True)


def test_inputs_and_truths_are_never_overwritten(cli, photos):
    Path("truth").rename("masks")
    assert "would overwrite" in cli("input=in", "truth=masks", "output=.", "overwrite=true")[1]
    cli("input=in", "output=out")
    assert "would overwrite" in cli("input=out/maps", "output=out", "overwrite=true")[1]


def test_a_folder_can_be_its_own_output(cli, photos):
    cli("input=in", "output=in")
    assert cli("input=in", "output=in", "overwrite=true")[0] == 0
    assert len(rows("in/results.csv")) == 5


def test_a_folder_in_use_or_from_a_later_format_is_refused(cli, photos):
    with OutputFolder(Path("out")).locked():
        assert "in use" in cli("input=in", "output=out")[1]
    Path("out/lrtorch.json").write_text('{"format_version": 2}')
    assert "format version 2" in cli("input=in", "output=out", "overwrite=true")[1]


def test_a_batch_that_runs_out_of_memory_is_split(cli, photos, monkeypatch):
    Image.new("RGB", (77, 77)).save("in/large.png")
    predict = SaliencyModel.predict

    def scarce(model, images):
        if isinstance(images, list) and (len(images) > 2 or images[0].shape[-1] == 77):
            torch.empty(2**60, dtype=torch.uint8)
        return predict(model, images)

    monkeypatch.setattr(SaliencyModel, "predict", scarce)
    status, printed = cli("input=in", "output=out")
    assert (status, "large.png: out of memory" in printed) == (1, True)
    assert [row["status"] for row in rows("out/results.csv")] == ["failed", *["ok"] * 5]


def test_a_very_large_picture_is_held_alone(cli, photos, monkeypatch):
    for name in ("0", "1", "c_large", "z"):
        Image.new("RGB", (300, 300)).save(f"in/{name}.png")
    load, large, held = pipeline.Pipeline._load, [], []

    def watched(self, item):
        held.append(sum(image() is not None for image in large))
        work = load(self, item)
        large.extend([weakref.ref(work.image)] if len(work.image) == 300 else [])
        return work

    monkeypatch.setattr(pipeline, "_BATCH_PIXELS", 200 * 200)
    monkeypatch.setattr(pipeline.Pipeline, "_load", watched)
    assert cli("input=in", "output=out", "workers=2")[0] == 0
    assert (len(large), held) == (4, [0] * 9)


def test_a_frames_float_planes_are_freed_before_it_is_scored(cli, photos, monkeypatch):
    predict, score, planes, held = InfraredModel.predict, outputs.ResultWriter._score, [], []

    def predicting(self, images):
        result = predict(self, images)
        planes[:] = map(weakref.ref, (*result.map, *result.background, *result.target))
        return result

    def scoring(self, *arguments):
        held.append(sum(plane() is not None for plane in planes))
        return score(self, *arguments)

    monkeypatch.setattr(InfraredModel, "predict", predicting)
    monkeypatch.setattr(outputs.ResultWriter, "_score", scoring)
    assert cli("model=rs12nipi_fast", "input=in", "truth=truth", "output=out", "workers=0")[0] == 0
    assert (len(planes), held) == (15, [0] * 5)


@pytest.mark.parametrize("kept", [0, 40, -1, "zeros"])
def test_resume_redoes_a_result_that_a_power_cut_spoilt(cli, photos, solved, kept):
    cli(*RUN, "output=out")
    before, path = results("out"), Path("out/masks/p4.png")
    whole = path.read_bytes()
    path.write_bytes(bytes(len(whole)) if kept == "zeros" else whole[:kept])
    solved.clear()
    assert cli(*RUN, "output=out", "resume=true")[0] == 0
    assert (solved, results("out")) == ([1], before)


def test_results_reach_the_disk_before_their_record(cli, photos, monkeypatch):
    synced, write = set(), outputs.write_records
    monkeypatch.setattr("os.fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))

    def checking(folder, records):
        assert {(folder.root / name).stat().st_ino for r in records for name in r.files} <= synced
        write(folder, records)

    monkeypatch.setattr(outputs, "write_records", checking)
    assert cli(*RUN, "output=out")[0] == 0
    assert Path("out/maps").stat().st_ino in synced


@pytest.mark.parametrize("damage", [b"", b'{"format_ver', bytes(64), b"[1]"])
def test_a_damaged_manifest_yields_to_overwrite_alone(cli, photos, damage):
    cli(*RUN, "output=out")
    Path("out/lrtorch.json").write_bytes(damage)
    assert "overwrite=true" in cli(*RUN, "output=out", "resume=true")[1]
    assert cli(*RUN, "output=out", "overwrite=true")[0] == 0


def test_a_sweep_outlives_a_failed_job_and_resumes(cli, photos, monkeypatch, solved):
    words, write = (
        ("-m", *RUN, "model.sparse.weight=0.04,0.05,0.06", "output=s"),
        OutputFolder.write,
    )

    def failing(folder, name, *rest, **more):
        if folder.root.name == "1" and name == "maps/p4.png":
            raise ZeroDivisionError
        write(folder, name, *rest, **more)

    with monkeypatch.context() as patched:
        patched.setattr(OutputFolder, "write", failing)
        assert cli(*words)[0] == 1
    assert [bool(row["wf"]) for row in rows("s/sweep.csv")] == [True, False, True]
    solved.clear()
    assert cli(*words, "resume=true")[0] == 0
    assert (solved, [row["status"] for row in rows("s/sweep.csv")]) == ([1], ["ok"] * 3)
    assert cli(*words, "model.sparse.weight=0.1,0.2", "overwrite=true")[0] == 0
    assert not list(Path("s/2").rglob("*.png"))
