"""Truths that give each target's centre."""

import pytest

import lrtorch
from lrtorch.infrared import InfraredMetrics
from lrtorch.io.centres import read_centres


def test_a_hit_is_within_four_pixels_and_counts_once():
    sums = InfraredMetrics.measure_centres([(14, 10), (10, 11), (50, 54.1)], [(10, 10), (50, 50)])
    assert (sums["hits"], sums["false"], sums["targets"]) == (1, 2, 2)
    assert InfraredMetrics.measure_centres([(14, 10)], [(10, 10)])["hits"] == 1


@pytest.mark.parametrize(
    "text",
    [
        "frame,x,y\n1,2.5,3\n2,4,5\n2,6,7\n",
        "Targets of run 7\r\n\r\nY (px);Frame No.;X (px)\r\n3;1;2,5\r\n5;2;4\r\n;;\r\n7;2.0;6\r\n",
        "file\tid\tcx\tcy\nimg_001.png\t1\t2.5\t3\nimg_002.png\t1\t4\t5\nimg_002.png\t2\t6\t7",
        "1 2.5 3\n2 4 5\n2 6 7",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_centres_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert read_centres(tmp_path / "a.csv") == {1: [(2.5, 3)], 2: [(4, 5), (6, 7)]}


@pytest.mark.parametrize(
    ("text", "cause"), [("a,b\n1,2", "header"), ("frame,x,y\n1,two,3", "line 2")]
)
def test_a_bad_table_is_named(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(lrtorch.InputError, match=f"a.csv.*{cause}"):
        read_centres(tmp_path / "a.csv")


@pytest.mark.parametrize("cell", ["#N/A", "#DIV/0!", "#REF!", "#NAME?"])
def test_a_spreadsheets_error_is_no_comment(cell, tmp_path):
    (tmp_path / "c.csv").write_text(f"frame,x,y\n# a comment\n{cell},3,4\n")
    with pytest.raises(lrtorch.InputError, match="line 3"):
        read_centres(tmp_path / "c.csv")
