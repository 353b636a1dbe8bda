"""The papers' experiments, and what any sweep shows of its jobs."""

import json
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import pytest
import torch
from samples import rows
from skimage import data

from lrtorch.app.options.arguments import Call
from lrtorch.app.options.composition import job_settings
from lrtorch.app.options.experiment import Experiment
from lrtorch.app.report.html import MEASURES
from lrtorch.config import options
from lrtorch.factory import build
from lrtorch.io.tables import as_latex

SVG = "{http://www.w3.org/2000/svg}"


def lines_of(path):
    return ElementTree.parse(path).findall(f".//{SVG}polyline")


@pytest.mark.parametrize("name", options("experiment"))
def test_every_job_of_an_experiment_builds_and_differs_from_the_others(name):
    call = Call.parse(["-m", f"+experiment={name}"])
    models = [job_settings(call, job).model for job in call.experiment.methods().values()]
    assert len({json.dumps(model) for model in models}) == len(models)
    assert {*call.experiment.measures()} <= {*MEASURES}
    assert len({build(job_settings(call, job).model).task for job in call.varied()}) == 1


def test_an_experiment_gives_the_papers_table_and_plots(cli, photos, monkeypatch):
    whole = Experiment.named("dnn_emr_paper")
    table = whole.tables[0]
    kept = {name: table["rows"][name] for name in ("DNN-EMR", "With no decomposition", "SLR")}
    sweeps = {"model.low_rank.rank": [2, 5]}
    short = replace(whole, tables=[table | {"rows": kept}], sweeps=sweeps)
    monkeypatch.setattr(Experiment, "named", lambda name: short)
    words = "-m", "+experiment=dnn_emr_paper", "input=in/p0.png", "truth=truth", "output=out"
    status, printed = cli(*words, "compare=truth")
    assert status == 0, printed
    ours, theirs, control, rival, joined = rows("out/table1.csv")
    assert [theirs[key] for key in ("source", "data", "wf")] == ["printed", "ECSSD", "0.544"]
    measured = json.loads(Path("out/0/metrics.json").read_text())["wf"]
    assert (ours["data"], float(ours["wf"])) == ("in/p0.png", pytest.approx(measured, abs=1e-5))
    assert control["method"] == "With no decomposition"
    assert rows("out/1/results.csv")[0]["iterations"] == "0"
    assert (rival["method"], joined["method"], joined["wf"]) == ("SLR", "maps=truth", "1")
    assert "DNN-EMR & printed & ECSSD & 0.544" in Path("out/table1.tex").read_text()
    assert len(lines_of("out/plots/precision-against-recall.svg")) == 3
    (convergence,) = lines_of("out/plots/log10-of-the-residual-against-iteration.svg")
    iterations = int(rows("out/0/results.csv")[0]["iterations"])
    assert len(convergence.get("points").split()) == iterations
    assert len(lines_of("out/plots/wf-against-model-low-rank-rank.svg")) == 1
    assert "heat kernel, 5 neighbours" in Path("out/report.html").read_text()
    assert cli(*words, "compare=truth", "resume=true")[0] == 0
    assert rows("out/table1.csv")[0] == ours


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("+experiment=bfmn_papr input=in truth=truth", "did you mean 'bfmn_paper'"),
        ("+experiment=bfmn_paper input=in", "needs input= and truth="),
        ("+experiment=bfmn_paper model=smd input=in truth=truth", "its own models"),
        ("+experiment=bfmn_paper,pfe_paper input=in truth=truth", "runs alone"),
        ("compare=truth input=in", "use maps="),
        ("-m model=bfmn,smd compare=nowhere input=in", "nowhere"),
    ],
)
def test_a_wrong_call_is_named_before_any_job(words, message, cli, photos):
    status, printed = cli(*words.split(), "output=out")
    assert (status, message in printed, Path("out/0").exists()) == (2, True, False), printed


@pytest.mark.parametrize(
    ("words", "plots"),
    [
        ("model.solver.growth=1.5,3", ["residual", "dual-residual", "objective"]),
        ("model=rs12nipi_fast,tophat,ipi", ["residual", "dual-residual", "objective"]),
        ("model=pfe model.regions.count=100 model.solver.p=0.8,1", ["residual", "energy"]),
    ],
)
def test_a_sweep_plots_how_each_of_its_solves_converged(words, plots, cli, photos):
    status, printed = cli("-m", *words.split(), "input=in/p0.png", "output=out")
    assert status == 0, printed
    taken = [int(rows(x)[0]["iterations"]) for x in sorted(Path("out").glob("*/results.csv"))]
    lines = lines_of("out/plots/log10-of-the-residual-against-iteration.svg")
    assert [len(line.get("points").split()) for line in lines] == list(filter(None, taken))
    for name in plots:
        assert len(lines_of(f"out/plots/log10-of-the-{name}-against-iteration.svg")) == 2
    assert "details" not in rows("out/sweep.csv")[0]


def test_a_sweep_names_truths_with_no_picture_once(cli, photos):
    Path("in/p1.png").unlink()
    status, printed = cli("-m", "model=bfmn,rpca", "input=in", "truth=truth", "output=out")
    assert (status, printed.count("truths fit no picture")) == (0, 1), printed


def test_pfes_energies_share_their_first_stage_and_end_lower_with_two():
    call = Call.parse(["+experiment=pfe_paper", "model.regions.count=100"])
    photo = torch.from_numpy(data.coffee()[::4, ::4]).permute(2, 0, 1)
    jobs = call.experiment.methods()
    models = [job_settings(call, jobs[name]).model for name in call.experiment.tables[2]["rows"]]
    one, *two = (build(model).decomposition(photo).history.objective for model in models)
    for energy in two:
        assert energy.shape == one.shape == (150,)
        assert torch.equal(energy[:50], one[:50])
    assert one[-1] > two[0][-1] > two[1][-1] > two[2][-1]


def test_text_stays_text_in_latex():
    table = as_latex([{"name": r"\input{a}_50%", "wf": 0.5}], ["name", "wf"]).decode()
    assert r"{}\textbackslash{}input\{a\}\_50\% & 0.500 \\" in table.splitlines()
