"""The report, served on loopback and used in headless Chromium."""

import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import yaml
from PIL import Image
from samples import ROOT, picture, rows

import lrtorch
from lrtorch.app import page as pieces
from lrtorch.app.report import run_page
from lrtorch.app.report.html import described
from lrtorch.config import compose, model_config, read_option
from tests.app.test_clip_runs import VISITS, frames_of
from tests.foreground.test_foreground import scene
from tests.io.test_video import write

HOSTILE = '=1+1 <img src=x onerror=alert(1)> & "it\'s" #50%'


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("chromium is not on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-quic"])


@pytest.fixture
def opened(browser):
    """Opens a folder's report. The test fails on any error or any request to elsewhere."""
    problems, servers, contexts = [], [], []

    def open_(folder="out", **options):
        handler = partial(SimpleHTTPRequestHandler, directory=Path(folder).absolute())
        servers.append(server := ThreadingHTTPServer(("127.0.0.1", 0), handler))
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        contexts.append(browser.new_context(**options))
        page, home = contexts[-1].new_page(), f"http://127.0.0.1:{server.server_port}/"
        page.on("console", lambda x: x.type == "error" and problems.append(x.text))
        page.on("pageerror", lambda x: problems.append(x))
        page.on("request", lambda x: x.url.startswith((home, "data:")) or problems.append(x.url))
        page.goto(home + "report.html")
        return page

    yield open_
    for context, server in zip(contexts, servers, strict=True):
        context.close()
        server.shutdown()
        server.server_close()
    assert problems == []


def names(page):
    return page.locator("h3").all_text_contents()


def seen(page):
    """The first case's pixels, once every picture has loaded."""
    page.evaluate("Promise.all([...document.images].map(image => image.decode()))")
    page.locator(".compare").first.screenshot(path="seen.png")
    return np.asarray(Image.open("seen.png").convert("RGB").resize((128, 96)), float)


def test_it_opens_with_what_ran_and_failed_and_text_stays_text(cli, photos, opened):
    Path("in/p3.png").rename(f"in/{HOSTILE}.png")
    Image.new("L", (128, 96), 255).save(f"truth/{HOSTILE}.png")
    Path("in/<b>.png").write_text("not a picture")
    cli("input=in", "truth=truth", "output=out", "model.sparse.weight=0.07")
    assert "'" + HOSTILE in [row["name"] for row in rows("out/results.csv")]
    Path("alone").mkdir()
    shutil.copy("out/report.html", "alone")
    page = opened("alone")
    opening = page.locator("#what").inner_text()
    assert all(x in opening for x in ("bfmn (sparse.weight=0.07)", str(photos), "5 of 6 inputs"))
    assert "<b>.png" in page.locator("#failed").inner_text()
    assert names(page)[0] == HOSTILE
    assert seen(page).std() > 5
    assert "lower is better" in page.locator("dl div", has_text="Mean absolute").inner_text()
    assert not page.locator("#convergence svg").is_visible()


def test_cases_sort_filter_and_turn_pages(cli, photos, opened, monkeypatch):
    monkeypatch.setattr(run_page, "_CASES", 2)
    Path("in/p4.png").rename(f"in/{HOSTILE}.png")
    cli("input=in", "output=out")
    page, table = opened(), rows("out/results.csv")
    by_confidence = sorted(table, key=lambda row: -float(row["confidence"]))
    for label, expected in (("Confidence, best first", by_confidence), ("Name", table)):
        page.select_option("#sort", label=label)
        reached = names(page)
        while page.is_enabled("#next"):
            page.press("#next", "Enter")
            reached += names(page)
            seen(page)
        assert reached == [row["name"].removeprefix("'") for row in expected]
    page.fill("#filter", "P2")
    assert names(page) == ["p2"]


def test_the_slider_uncovers_the_input_and_the_truth(cli, photos, opened):
    Image.new("L", (128, 96)).save("truth/p0.png")
    cli("input=in/p0.png", "truth=truth/p0.png", "output=out")
    page, photo = opened(), picture("in/p0.png")
    assert abs(seen(page) - photo).mean() > 30
    page.press(".compare input", "End")
    assert abs(seen(page) - photo).mean() < 10
    page.select_option("#other", "truth")
    assert np.median(seen(page)) < 55


@pytest.mark.parametrize("model", ["rs12nipi_fast", "pfe_ucm", "foreground", "moving_targets"])
def test_each_task_fits_a_phone_in_the_dark(cli, model, opened):
    assert cli(f"model={model}", "output=out")[0] == 0
    page = opened(viewport={"width": 360, "height": 700}, color_scheme="dark")
    assert seen(page).std() > 5
    assert "input" in page.locator("#other").text_content()
    assert model in page.locator("#what").inner_text()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(20, 23, 28)"
    assert all(
        described(name)[0] != name
        for name in list(rows("out/results.csv")[0])[8:-1]
        if name not in ("aligned",)
    )
    if model == "pfe_ucm":
        middle = seen(page)
        page.select_option("#view", "fine cut")
        assert (seen(page) > 200).mean() > (middle > 200).mean()
    elif model != "rs12nipi_fast":
        page.wait_for_timeout(300)
        assert page.evaluate("document.querySelector('video').videoWidth") in (256, 320)


def test_a_click_plays_an_event(cli, opened):
    write("street.mp4", frames_of(scene(VISITS)[0]))
    cli("model=foreground", "input=street.mp4", "output=out")
    page = opened()
    page.click("button[data-video] >> nth=1")
    assert page.locator("#player").is_visible()
    assert not page.evaluate("document.getElementById('player').paused")
    assert "street.mp4#t=2.0," in page.locator("#player").get_attribute("src")


def test_convergence_unfolds_when_a_solve_stops_short(cli, photos, opened):
    cli("input=in", "output=out", "model.solver.max_iter=2")
    assert opened().locator("#convergence svg").is_visible()


def test_a_sweep_leads_to_its_jobs(cli, photos, opened):
    cli("-m", "model=bfmn,rpca", "input=in", "truth=truth", "output=out")
    page = opened()
    assert page.locator(".plots svg").first.locator("polyline").count() == 2
    assert page.locator(".pictures tr").nth(1).locator("img").count() == 2
    page.locator(".pictures img").first.scroll_into_view_if_needed()
    page.evaluate("document.querySelector('.pictures img').decode()")
    page.click("td a >> nth=1")
    assert "rpca" in page.locator("#what").inner_text()


def test_a_released_folder_gets_its_pictures(cli, opened):
    shutil.copytree(ROOT / "tests/released/0.1.0/bfmn", ".", dirs_exist_ok=True)
    cli("input=in", "truth=truth", "output=out", "resume=true")
    assert seen(opened()).std() > 5


def test_the_released_pieces_of_a_page_still_build_one():
    case = pieces.case("<n>", "facts", [("map", Image.new("L", (4, 4)))])
    text = pieces.document("<t>", [pieces.section("h", pieces.paragraph("<p>"), case)])
    assert all(x in text for x in ("&lt;t&gt;", "<h2>h</h2><p>&lt;p&gt;</p>", "<h3>&lt;n&gt;"))


@pytest.mark.parametrize("name", lrtorch.list_models())
def test_a_models_config_is_read_as_hydra_composes_it(name):
    assert model_config(name) == compose([f"model={name}"])["model"]


@pytest.mark.parametrize("model", ["bfmn", "rs12nipi_fast", "pfe"])
def test_another_tools_small_maps_are_shown_on_their_inputs(cli, photos, model):
    Path("small").mkdir()
    Image.open("truth/p0.png").resize((32, 32), Image.Resampling.NEAREST).save("small/p0.png")
    words = "input=in/p0.png", "maps=small", "truth=truth", "output=out"
    assert cli(f"model={model}", *words)[0] == 0
    height, width, _ = picture("out/previews/p0.jpg").shape
    assert height % (width * 96 // 128) == 0


@pytest.mark.parametrize("name", read_option("", "paper"))
def test_a_papers_method_is_reported_under_its_own_name(name, cli):
    config = yaml.safe_load(cli(f"model={name}", "paper=true", "--cfg", "job")[1])["model"]
    assert run_page.nearest_model(config) == (name, ["paper=true"])
    config["solver"]["max_iter"] = 77
    assert run_page.nearest_model(config) == (name, ["paper=true", "solver.max_iter=77"])
