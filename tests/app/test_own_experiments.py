"""Experiments in the user's own folder, and what the command line may change in any."""

import json
import re
from pathlib import Path

import pytest
import yaml
from samples import rows

from lrtorch.app.options.arguments import Call
from lrtorch.config import options, read_option
from tests.app.test_configs import write
from tests.app.test_experiments import lines_of

OWN_NORM = """
from lrtorch.penalties import Penalty

class L0(Penalty):
    def value(self, x):
        return self.weight * (x != 0).sum((-2, -1))

    def prox(self, x, step):
        return x * (x.square() > 2 * self.weight * step)
"""
DATA = "input=in/p0.png", "truth=truth", "output=out"


@pytest.fixture
def mine(cli, photos, monkeypatch):
    write("counting_norm.py", OWN_NORM)
    monkeypatch.syspath_prepend(Path.cwd())

    def run(text, *words):
        write("mine/experiment/trial.yaml", text)
        return cli("-m", "--config-dir", "mine", "+experiment=trial", *words, *DATA)

    return run


def models(printed):
    return [config["model"] for config in yaml.safe_load_all(printed)]


def test_rows_alone_make_a_table_with_a_term_of_ones_own(mine):
    write("mine/model/sparse/l0.yaml", "_target_: counting_norm.L0\nweight: 0.02")
    text = """
rows:
  BFMN: {run: {}}
  <b>By option</b>: {run: {model/sparse: l0}}
  In place: {run: {model: {sparse: {_target_: counting_norm.L0, weight: 2e-2}}}}
  The truth: {run: {maps: truth}}
"""
    status, printed = mine(text)
    assert (status, "--import counting_norm" in printed, "By option" in printed) == (2, True, True)
    status, printed = mine(text, "--import", "counting_norm")
    assert status == 0, printed
    ours, by_option, in_place, truth = rows("out/table1.csv")
    assert ours["wf"] != by_option["wf"] == in_place["wf"] != truth["wf"] == "1"
    measured = json.loads(Path("out/1/metrics.json").read_text())["mae"]
    assert float(by_option["mae"]) == pytest.approx(measured, abs=1e-5)
    assert by_option["settings"] == "model/sparse=l0"
    assert "<b>By" not in Path("out/report.html").read_text()
    assert len(lines_of("out/plots/log10-of-the-objective-against-iteration.svg")) == 3


def test_a_term_whose_value_fails_still_gets_its_row(mine):
    write("half_done.py", OWN_NORM.replace("return self.weight * (x", "return self.wieght * (x"))
    text = "rows: {A: {run: {model.sparse: {_target_: half_done.L0, weight: 0.02}}}}"
    status, printed = mine(text, "--import", "half_done")
    assert (status, "not plotted" in printed, "wieght" in printed) == (0, True, True), printed
    assert rows("out/table1.csv")[0]["wf"]


def test_a_row_lands_in_the_papers_own_table(mine):
    text = """
defaults: [bfmn_paper, _self_]
shared: {model.solver.tol: 0.1}
rows:
  Mine: {run: {model.sparse: l21}, printed: [null, 0.6]}
  With no decomposition: null
  With the nuclear norm: null
  With no Laplacian: null
  SMD: {printed: [0.517]}
sweeps: null
"""
    status, printed = mine(text, "model/prior=boundary")
    assert status == 0, printed
    table = {(row["method"], row["source"]): row for row in rows("out/table1.csv")}
    assert table["BFMN", "printed"]["wf"] == "0.527"
    assert [table["Mine", "printed"][key] for key in ("wf", "or")] == ["", "0.6"]
    assert not {("SMD", "measured here"), ("With no Laplacian", "measured here")} & table.keys()
    words = "model=bfmn paper=true model.solver.tol=0.1 model/sparse=l21 model/prior=boundary"
    assert sorted(table["Mine", "measured here"]["settings"].split()) == sorted(words.split())
    assert table["Mine", "measured here"]["settings"] in Path("out/report.html").read_text()
    saved = [yaml.safe_load(x.read_text())["model"] for x in Path("out").glob("*/config.yaml")]
    assert [x["prior"]["_target_"] for x in saved] == ["lrtorch.saliency.BoundaryPrior"] * 5


def test_a_table_is_found_by_its_title_and_a_file_may_extend_its_namesake(cli):
    table = "{title: Table VII, rows: {Mine: {run: {model.solver.p: 0.6}}}}"
    write("mine/experiment/pfe_paper.yaml", f"defaults: [pfe_paper]\ntables: [{table}]")
    ours, theirs = (
        Call.parse([*words, "+experiment=pfe_paper"]).experiment for words in ([], ["-cd", "mine"])
    )
    assert [*theirs.tables[1]["rows"]] == [*ours.tables[1]["rows"], "Mine"]
    assert (theirs.tables[0], theirs.sweeps) == (ours.tables[0], ours.sweeps)


def test_a_sweep_may_have_its_own_settings_and_measures(mine):
    text = """
sweeps:
  model.sparse.weight: {values: [0.3, 0], run: {model.sparse: l1}, measures: [mae, iou]}
  +model.solver.passes: [1, 2]
"""
    status, printed = mine(text)
    assert status == 0, printed
    plots = {path.stem for path in Path("out/plots").glob("*-model-*")}
    on_weight = {f"{name}-against-model-sparse-weight" for name in ("mae", "iou")}
    assert plots == {*on_weight, "wf-against-model-solver-passes"}
    assert rows("out/sweep.csv")[1]["settings"] == "model/sparse=l1 model.sparse.weight=0.3"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tabels: []", "did you mean 'tables'"),
        ("batch_size: 3", "# @package _global_"),
        ("title: Mine", "it has no job"),
        ("rows: [a, b]", "rows must be keys and values"),
        ("rows: {A: {model: smd}}", "row 'A': unknown key 'model'.*under `run`"),
        ("rows: {A: {}}", "row 'A': a row needs"),
        ("rows: {A: {run: smd}}", "row 'A': settings must be keys and values"),
        ("rows: {A: {run: {sparse: l1}}}", "did you mean 'model.sparse'"),
        ("rows: {A: {run: {model: bfnm}}}", "job 'A': unknown model 'bfnm'"),
        ("rows: {A: {run: {model.sparse.wieght: 1}}}", "job 'A'.*'model.sparse.weight'"),
        ("rows: {A: {run: {}}, B: {run: {model.sparse.weight: -1}}}", "job 'B'.*at least 0"),
        ("rows: {A: {run: {input: elsewhere}}}", "input must be the same in every job"),
        ("rows: {A: {run: {}}, B: {run: {maps: nowhere}}}", "job 'B'.*nowhere"),
        ("rows: {A: {run: {}, printed: [0.5]}}", "printed must follow its table's measures"),
        ("rows:\n  A: {run: {}}\n  A: {run: {model: smd}}", "'A' is there twice, at line 3"),
        ("tables: [{rows: {A: {run: {}}}}, {rows: {A: {run: {model: smd}}}}]", "two tables"),
        ("tables: [{measures: [wff], rows: {A: {run: {}}}}]", "did you mean 'wf'"),
        ("tables: [{row: {}}]", "did you mean 'rows'"),
        ("sweeps: {model.sparse: [l1, l21]}", "must be numbers"),
        ("sweeps: {model.sparse.weight: 0.1}", "must be a list"),
        ("shared: {hydra.launcher._target_: os.makedirs}", "shared: unknown key"),
        ("rows: {A: {run: {model.sparse._target_: os.makedirs}}}", "not one of lrtorch's parts"),
        ("defaults: [bfmn_papr]", "did you mean 'bfmn_paper'"),
        ("defaults: [trial]", "among its own defaults"),
        ("defaults: [bfmn_paper, pfe_paper]", "must name one experiment"),
        ("defaults: [bfmn_paper]\nrows: {SDM: null}", "did you mean 'SMD'"),
        ("rows: {A: {run: {}}", "trial"),
    ],
)
def test_a_mistake_in_the_file_is_named_before_any_job(text, message, mine):
    status, printed = mine(text)
    assert (status, Path("out/0").exists()) == (2, False), printed
    assert re.search(message, printed), printed
    assert "trial" in printed


@pytest.mark.parametrize("name", options("experiment"))
@pytest.mark.parametrize(
    "word", ["model/low_rank=nuclear", "model/solver=fast", "model.solver.growth=2", "paper=false"]
)
def test_an_override_reaches_every_job_or_is_refused(name, word, cli):
    key, value = word.split("=")
    status, printed = cli(f"+experiment={name}", word, "--cfg", "job")
    if status:
        assert (status, key.replace("/", ".") in printed) == (2, True), printed
        return
    for model in models(printed):
        if "/" in key:
            assert model[key[6:]].keys() >= read_option(key, value).keys()
            assert model[key[6:]]["_target_"] == read_option(key, value)["_target_"]
        else:
            assert model["solver"]["growth"] == float(value)


def test_the_command_line_wins_over_what_is_shared_and_within_a_rows_part(mine):
    text = """
shared: {model: smd, model.graph.weight: 9, model.low_rank.weight: 7}
rows:
  A: {run: {model.sparse: {_target_: lrtorch.penalties.L1, weight: 0.1}}}
  B: {run: {model.graph: none}}
"""
    words = "model=rpca", "model.sparse.weight=0.7", "model/low_rank=mcp", "--cfg", "job"
    status, printed = mine(text.replace(", model.graph.weight: 9", ""), *words)
    assert status == 0, printed
    for model in models(printed):
        assert (model["sparse"]["weight"], model["low_rank"]["weight"]) == (0.7, 1)
    first, second = models(mine(text, "--cfg", "job")[1])
    assert (first["graph"]["weight"], second["graph"]) == (9, {"_target_": None})


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("model/graph=laplacian", "model.graph cannot reach every job, since 'B' sets it"),
        ("head=none", "head cannot reach every job, since 'A' sets it"),
        ("model.graph.weight=1", "job 'B': unknown key 'model.graph.weight'"),
        ("maps=truth", "use compare="),
    ],
)
def test_an_override_that_a_row_would_undo_is_refused(word, message, mine):
    text = "rows: {A: {run: {model.head: builtin}}, B: {run: {model.graph: none}}}"
    status, printed = mine(text, word)
    assert (status, message in printed) == (2, True), printed


def test_a_sweep_that_an_override_leaves_with_no_effect_says_so(mine):
    status, printed = mine("sweeps: {model.low_rank.rank: [2, 5]}", "model/low_rank=nuclear")
    assert (status, "model.low_rank.rank has no effect" in printed) == (0, True), printed


def test_the_command_line_wins_over_shared_data_and_over_a_short_key(mine):
    text = "shared: {input: elsewhere, batch_size: 3, split: true}\nrows: {A: {run: {}}}"
    config = yaml.safe_load(mine(text, "+model.split=false", "--cfg", "job")[1])
    assert (config["input"], config["batch_size"]) == ("in/p0.png", 3)
    assert (config["split"], config["model"]["split"]) == (None, False)


def test_a_measure_of_another_task_is_named(mine):
    status, printed = mine("tables: [{measures: [wf, covering], rows: {A: {run: {}}}}]")
    assert (status, "no job has covering;" in printed) == (0, True), printed


def test_a_config_may_choose_the_experiment(mine, cli):
    write("mine/experiment/trial.yaml", "rows: {A: {run: {}}, B: {run: {model: smd}}}")
    write("mine/study.yaml", "defaults: [experiment: trial]\nbatch_size: 3")
    status, printed = cli("config=mine/study.yaml", "--cfg", "job")
    assert (status, len(models(printed))) == (0, 2), printed
