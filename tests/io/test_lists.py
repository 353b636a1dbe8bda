"""Lists of pictures, as people and their tools write them."""

import pytest

from lrtorch.errors import InputError
from lrtorch.io.discovery import listed_files


@pytest.fixture
def listed(tmp_path):
    """Gives the names of what a list finds, with a ? before those that are missing."""
    (tmp_path / "images").mkdir()
    for name in ("a", "b", "my cat", "it's", "été, 2", "v1.2 x"):
        (tmp_path / f"images/{name}.png").touch()

    def read(text, encoding="utf-8"):
        (tmp_path / "val.txt").write_bytes(text.encode(encoding))
        files = listed_files("input", tmp_path / "val.txt")
        return [x.stem if x.exists() else f"?{x.name}" for x in files]

    return read


@pytest.mark.parametrize("name", ["images/{}.png", "images\\{}.png", "{}", '"{}.png"', '"{}"'])
@pytest.mark.parametrize("rest", ["", " 3", "\tbig dog", ",3", "; 1; 2", " 1 -1"])
def test_a_line_is_a_name_and_any_other_fields(listed, name, rest):
    names = ["my cat", "a", "it's", "été, 2", "v1.2 x"]
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"):
        assert listed("".join(f"{name.format(x)}{rest}\r\n" for x in names), encoding) == names


@pytest.mark.parametrize(
    ("text", "missing"),
    [
        ("a copy.png\nb.png", "a copy.png"),
        ("a (1).PNG 3\nb.png 4", "a (1).PNG"),
        ("a, old.png\nb.png", "a, old.png"),
        ("'a copy' 3\n'b' 4", "a copy"),
        ("a 2\nb", "a 2"),
        ("a copy 3\nb 4", "a copy 3"),
        ("a copy\nb.png", "a copy"),
    ],
)
def test_no_other_picture_stands_in_for_one_that_is_missing(listed, text, missing):
    assert listed(text) == [f"?{missing}", "b"]


def test_a_second_column_may_name_the_mask(listed):
    assert listed("images/my cat.png masks/my cat.png") == ["my cat"]


def test_a_list_that_finds_nothing_is_refused(listed):
    with pytest.raises(InputError, match="none of them was found, such as 'a copy"):
        listed("a copy.png")
