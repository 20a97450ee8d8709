import base64
import json
import re
import shutil
from contextlib import nullcontext
from pathlib import Path

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import geospec as gs
from geospec.display import canvas
from geospec.evaluation import checks
from geospec.numerics import parallel
from geospec.report import map_images

ODD = "<script>alert(1)</script> $x_$ 5%"


@pytest.fixture(scope="module")
def comparison(lattice):
    data = lattice(10).rename(columns={"x2": ODD})
    data["NAME"] = [f"<img src=x onerror=alert({row})>" for row in range(100)]
    data.loc[0, "x1"] = np.nan
    return gs.compare(f"y ~ x1 + `{ODD}`", data)


@pytest.fixture(scope="module")
def folder(comparison, tmp_path_factory):
    return comparison.save(tmp_path_factory.mktemp("report"))


def record_in(folder):
    return json.loads((folder / "results.json").read_text(), parse_constant=pytest.fail)


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("needs chromium on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium)


def opened(browser, folder, **options):
    page, trouble, address = browser.new_page(**options), [], (folder / "report.html").as_uri()
    page.on("console", lambda message: trouble.append(message.text))
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: request.url == address or trouble.append(request.url))
    page.goto(address)
    page.wait_for_selector("body[data-ready]")
    return page, trouble


def tooltip_at(page, data, row, touch=False):
    drawn, image = canvas.Canvas(data), page.locator("#maps .map").first
    image.scroll_into_view_if_needed()
    page.wait_for_timeout(100)
    east, north = (drawn.locate(np.array(data.centroid[row].coords))[0] - drawn.low) / (
        drawn.high - drawn.low
    )
    box = image.bounding_box()
    position = {"x": east * box["width"], "y": (1 - north) * box["height"]}
    (image.tap if touch else image.hover)(position=position)
    assert page.is_visible("#tooltip")
    title, *cells = page.locator("#tooltip b, #tooltip span").all_inner_texts()
    return title, dict(zip(cells[::2], cells[1::2], strict=True))


@pytest.mark.parametrize(("width", "touch"), [(1280, False), (360, True)])
def test_the_page_works_offline_at_any_width(browser, comparison, folder, width, touch):
    page, trouble = opened(browser, folder, viewport={"width": width, "height": 800}, has_touch=touch)
    data = comparison.to_geodataframe()
    title, values = tooltip_at(page, data, 37, touch)
    assert title == "NAME <img src=x onerror=alert(37)>"
    expected = data.loc[37, ["observed", "sar_reduced", "sar_structural", "cpar_fitted"]].tolist()
    assert [float(text) for text in values.values()] == pytest.approx(expected, rel=1e-4)
    assert tooltip_at(page, data, 0, touch)[1]["Observed"] == "no value"
    page.evaluate("document.querySelectorAll('details').forEach(part => part.open = true)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    text = page.inner_text("body")
    for wanted in [
        ODD,
        *comparison.workings.findings,
        *comparison.workings.ranking,
        "Impacts",
        "Choice of window",
        "lm_lag",
    ]:
        assert wanted in text
    assert [text.count(warning) for warning in comparison.warnings] == [1] * len(comparison.warnings)
    assert not trouble


def test_hovering_finds_insets_and_the_used_one_of_two_rows_at_a_place(browser, lattice, tmp_path):
    data = lattice(6)
    data.loc[35, "geometry"] = data.translate(400_000, -300_000)[35]
    data = pd.concat([data, data.assign(y=np.nan)], ignore_index=True)
    page, trouble = opened(
        browser, gs.compare("y ~ x1", data, models=["ols"], blocks=0, explain=False).save(tmp_path)
    )
    assert len(canvas.Canvas(data).insets) == 1
    for row in (0, 35):
        assert float(tooltip_at(page, data, row)[1]["Observed"]) == pytest.approx(data.y[row], rel=1e-4)
    assert not trouble


LABELS_THAT_TOUCH = """() => [...document.querySelectorAll(".legend")].flatMap((legend) => {
  const room = legend.getBoundingClientRect();
  const boxes = [...legend.querySelectorAll(".breaks b")].map((label) => label.getBoundingClientRect());
  const level = (a, b) => a !== b && Math.abs(a.top - b.top) < a.height;
  const touch = (a, b) => level(a, b) && a.left < b.right + 2 && b.left < a.right + 2;
  return boxes.filter((a) => a.left < room.left || a.right > room.right || boxes.some((b) => touch(a, b)));
}).length"""


@pytest.mark.usefixtures("no_pictures")
def test_legend_labels_stay_apart_at_any_width(browser, lattice, tmp_path):
    data = lattice(8).eval("y = 1e7 * y").eval("x1 = 1e11 * x1")
    page, _ = opened(
        browser, gs.compare("y ~ x1 + x2", data, models=["ols", "cpar"], blocks=0).save(tmp_path)
    )
    page.evaluate("document.querySelectorAll('details').forEach(part => part.open = true)")
    assert page.locator(".legend").count() == 5
    for width in (280, 360, 520, 701, 820, 1280):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate(LABELS_THAT_TOUCH) == 0, width


def test_a_large_map_is_shortened_and_says_so(browser, lattice, tmp_path, monkeypatch):
    monkeypatch.setattr(canvas, "MOST_VECTORS", 10)
    monkeypatch.setattr(checks, "MOST_ROWS", 10)
    monkeypatch.setattr(map_images, "MOST_VALUES", 3000)
    data = lattice(30).assign(y=np.repeat(np.arange(30.0), 30))
    page, trouble = opened(
        browser, gs.compare("y ~ x1", data, models=["ols", "sem"], blocks=0, explain=False).save(tmp_path)
    )
    assert float(tooltip_at(page, data, 615)[1]["Observed"]) == pytest.approx(20, abs=1)
    assert "of the 900 areas can be pointed at" in page.inner_text("#maps")
    assert "full=True" in page.inner_text("#sensitivity")
    assert set(record_in(tmp_path)["omitted"]) == {"rho_check", "sensitivity"}
    assert not trouble


def test_the_folder_holds_the_four_files_and_their_figures(comparison, folder):
    assert {path.name for path in folder.iterdir()} == {
        "report.html",
        "maps.png",
        "predictions.gpkg",
        "results.json",
    }
    record, layer = record_in(folder), geopandas.read_file(folder / "predictions.gpkg")
    assert (record["schema_version"], record["rows"]["used"], record["omitted"]) == (1, 99, {})
    assert record["table"] == comparison.table.to_dict("index")
    assert record["models"]["sar"]["params"] == comparison.fits["sar"].params.to_dict()
    assert record["models"]["cpar"]["window"] == comparison.fits["cpar"].window
    assert layer.observed.isna().tolist() == [True] + [False] * 99
    error = np.sqrt(((layer.observed - layer.cpar_block) ** 2).mean())
    assert error == pytest.approx(comparison.table.block_rmse["cpar"])


@pytest.mark.parametrize("helpers", [nullcontext, parallel.forking], ids=["threads", "processes"])
def test_more_cores_change_no_figure_picture_or_warning(comparison, folder, tmp_path, monkeypatch, helpers):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    monkeypatch.setattr(parallel, "THREADS_FROM", 0)
    with helpers():
        gs.compare(comparison.workings.basis.sample.formula, comparison.workings.basis.sample.source).save(
            tmp_path
        )
    assert record_in(tmp_path) | {"files": None} == record_in(folder) | {"files": None}
    assert (tmp_path / "maps.png").read_bytes() == (folder / "maps.png").read_bytes()
    assert without_random_ids(tmp_path) == without_random_ids(folder)


def without_random_ids(folder):
    page = (folder / "report.html").read_bytes()
    page = re.sub(rb'svg\+xml;base64,([^"]*)', lambda chart: base64.b64decode(chart[1]), page)
    return re.sub(rb"\b(m|p|image|C\d+_\d+_)[0-9a-f]{10}\b", b"", page)


def test_every_key_of_the_record_is_documented(folder):
    docs, record = Path(__file__).parents[2] / "docs", record_in(folder)
    page = "".join((docs / name).read_text(encoding="utf-8") for name in ("comparison.md", "scores.md"))
    keys = [*record, *record["models"]["sar"], *record["models"]["cpar"], *record["differences"][0]]
    assert [key for key in keys if f"`{key}`" not in page] == []


@pytest.mark.usefixtures("no_pictures")
def test_a_part_that_cannot_be_computed_is_said(lattice, tmp_path):
    gs.compare("y ~ 1", lattice(6), models=["ols", "sar"]).save(tmp_path)
    record = record_in(tmp_path)
    assert record["sensitivity"] is None
    assert record["omitted"]["sensitivity"] in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_central_figure_has_four_maps_and_one_legend(comparison):
    titles = [ax.get_title() for ax in comparison.plot().axes]
    assert titles == ["Observed", "SAR reduced form", "SAR structural", "CPAR", "y"]
    figure, axes = plt.subplots(1, 3)
    assert comparison.plot("residuals", ax=axes) is figure
    assert len(comparison.plot("differences").axes[0].get_yticks()) == 4
    plt.close("all")


@pytest.mark.usefixtures("no_pictures")
def test_a_map_that_correlated_errors_void_says_so(lattice, tmp_path):
    data = lattice(15)
    errors = gs.weights(data).operator.solve(0.85, (data.y - 2 * data.x1 + data.x2).to_numpy())
    both = gs.compare("y ~ x1", data.assign(y=data.x1 + errors), models="cpar", blocks=0, explain=False)
    page = (both.save(tmp_path) / "report.html").read_text(encoding="utf-8")
    assert page.count("so this pattern may be noise") == 2
