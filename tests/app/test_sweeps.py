"""What a sweep says of its jobs' differences, and how it goes on from where it was."""

from pathlib import Path

import numpy as np
import pytest
from samples import rows

from lrtorch.app.report import comparison
from lrtorch.app.report.comparison import difference
from lrtorch.foreground import ForegroundMetrics
from lrtorch.imaging.metric import Metric

DATA = "-m", "input=in", "truth=truth", "output=out"
WEIGHT = "model.sparse.weight"


class Mean(Metric):
    def compute(self):
        return {"score": float(self.mean("score"))}


def units(scores):
    return {str(at): {"images": 1, "score": score} for at, score in enumerate(scores)}


@pytest.mark.parametrize("pictures", [10, 60])
def test_the_interval_covers_a_planted_difference_nineteen_times_in_twenty(pictures, monkeypatch):
    monkeypatch.setattr(comparison, "_DRAWS", 300)
    rng, covered, widths = np.random.default_rng(0), 0, []
    for _ in range(300):
        best = rng.random(pictures)  # pictures differ far more than the jobs do
        job = best + rng.normal(-0.03, 0.05, pictures)
        found = difference(Mean, "score", units(job), units(best))
        covered += found["difference_low"] <= -0.03 <= found["difference_high"]
        widths.append(found["difference_high"] - found["difference_low"])
    assert 0.91 <= covered / 300 <= 0.98
    assert np.mean(widths) == pytest.approx(2 * 1.96 * 0.05 / pictures**0.5, rel=0.15)


def test_clips_are_drawn_whole_however_many_frames_they_have():
    def clips(hits, frames):
        return {
            str(at): {"images": frames, f"counts:{at}": np.array([hit, 10, 10]) * frames}
            for at, hit in enumerate(hits)
        }

    short, long = (
        difference(ForegroundMetrics, "f", clips([9, 30, 50, 20], n), clips([30, 25, 60, 30], n))
        for n in (1, 1000)
    )
    assert short == pytest.approx(long)
    assert short["difference_low"] < short["difference"] < 0


def test_the_table_and_the_page_say_which_leads_are_real(cli, photos):
    status, printed = cli(*DATA, "model=bfmn", "model.prior=boundary,none", "model.refinement=none")
    assert status == 0, printed
    other, best = sorted(rows("out/sweep.csv"), key=lambda row: float(row["wf"]))
    gap = float(other["wf"]) - float(best["wf"])
    assert float(other["difference"]) == pytest.approx(gap, abs=1e-5)
    assert float(other["difference_low"]) < gap < float(other["difference_high"])
    assert float(best["difference"]) == 0 < float(best["seconds"])
    verdict = "worse" if float(other["difference_high"]) < 0 else "cannot be told apart"
    assert verdict in Path("out/report.html").read_text()
    assert Path("out/plots/wf-against-seconds-per-input.svg").exists()


def test_a_longer_grid_runs_only_what_is_new(cli, photos):
    assert cli(*DATA, f"{WEIGHT}=0.04,0.06")[0] == 0
    before = {row[WEIGHT]: row["wf"] for row in rows("out/sweep.csv")}
    written = Path("out/0/maps/p0.png").stat().st_mtime_ns
    assert cli(*DATA, f"{WEIGHT}=0.02,0.04,0.06", "resume=true")[0] == 0
    after = {row[WEIGHT]: row["wf"] for row in rows("out/sweep.csv")}
    assert before.items() < after.items()
    assert Path("out/0/maps/p0.png").stat().st_mtime_ns == written


def test_hydras_own_folder_and_a_sorted_range(cli, photos):
    span = "sort(range(0.02,0.07,0.02),reverse=true)"
    assert cli("-m", "input=in/p0.png", "hydra.sweep.dir=mine", f"{WEIGHT}={span}")[0] == 0
    assert [float(row[WEIGHT]) for row in rows("mine/sweep.csv")] == [0.06, 0.04, 0.02]


def test_a_missing_input_is_refused_before_any_model_is_built(cli, monkeypatch):
    monkeypatch.setattr("lrtorch.app.execution.model.build", None)
    status, printed = cli("-m", "+experiment=pfe_paper", "input=nowhere", "truth=nowhere")
    assert (status, "nowhere" in printed) == (2, True)
