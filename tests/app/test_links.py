"""An output folder may come from someone else. Nothing outside it is written, deleted or shown."""

import base64
import json
import shutil
from pathlib import Path

import pytest

RUN = "model=tophat", "input=in"


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("how", ["resume=true", "overwrite=true"])
@pytest.mark.parametrize(
    "name", ["masks", "previews/p0.jpg", "lrtorch.json", ".lrtorch", ".lrtorch/lock"]
)
def test_a_link_that_leads_out_is_refused_by_name(cli, photos, name, how):
    assert cli(*RUN, "output=out")[0] == 0
    Path("own").mkdir()
    Path("out", name).touch()
    Path("out", name).symlink_to(Path(shutil.move(f"out/{name}", "own")).absolute())
    Path("in/p1.png").unlink()
    before = contents("own")
    status, printed = cli(*RUN, "output=out", how)
    assert (status, f"{name}' is a link" in printed, contents("own")) == (2, True, before)


def test_a_sweeps_job_is_no_way_out(cli, photos):
    words = "-m", *RUN, "model.dark=true,false", "output=out"
    assert cli(*words)[0] == 0
    Path("out/1").symlink_to(Path(shutil.move("out/1", "own")).absolute())
    before = contents("own")
    assert (cli(*words, "overwrite=true")[0], contents("own")) == (2, before)


def test_the_folder_itself_may_be_a_link_and_its_records_cannot_name_other_files(cli, photos):
    Path("real").mkdir()
    Path("out").symlink_to("real")
    assert cli(*RUN, "output=out")[0] == 0
    for journal in Path("out/.lrtorch").glob("records-*"):
        records = map(json.loads, journal.read_text().splitlines())
        changed = ({**each, "files": ["masks/../../truth/p0.png"], "views": []} for each in records)
        journal.write_text("".join(json.dumps(each) + "\n" for each in changed))
    assert cli(*RUN, "output=out", "resume=true")[0] == 0
    assert Path("real/masks/p0.png").exists()
    assert (
        base64.b64encode(Path("truth/p0.png").read_bytes())
        not in Path("out/report.html").read_bytes()
    )
