"""The report's explorer and layout in a browser, and the figures that `plot` draws."""

import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure

import safecert
from safecert import InputError
from safecert.presentation.figures.reductions import SEVERITY, Reduction, gather, severity
from safecert.presentation.report import explorer
from safecert.storage.run import store_of

from examples import LINE, PLANE, small_ball, study

NASTY = '</script><img src=x onerror="document.title=1"> $\\frac{$ & {{ 7*7 }}'
SOMETIMES = ("findings", "flights")
ODD_STUDIES = {
    "one axis": lambda: study(
        LINE, simulation={"start": [0], "duration": 2, "step": 0.1, "nominal": 1}
    ),
    "one node": lambda: study(PLANE, grid={"x": 0, "y": 0}),
    "a slice": lambda: study(PLANE, grid__x=0.2, backups__0__controller=[1, 0]),
    "empty": lambda: study(PLANE, backups__0__set="-1 - x**2", constraints__field=-1),
    "diverging": lambda: study(
        PLANE, backups=[{"set": "1 - x**2", "controller": ["sqrt(-1 - x**2)", 0], "horizon": 1}]
    ),
    "six axes": lambda: small_ball(0.1, points=5, steps=5),
}


@pytest.fixture(scope="module")
def browser():
    path = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if path is None:
        pytest.skip("no Chromium on PATH; install it to test the report's explorer")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=path, args=["--disable-background-networking"]
        )


def _open(browser, path):
    page, problems = browser.new_page(), []
    page.on("pageerror", lambda error: problems.append(error))
    page.on(
        "request",
        lambda request: (
            request.url.startswith(("file:", "data:", "blob:")) or problems.append(request.url)
        ),
    )
    page.goto(path.as_uri())
    page.wait_for_selector("canvas[data-ready]")
    assert not problems
    return page


def test_the_explorer_shows_the_stored_values(browser, certify):
    run = certify(study("station-keeping", simulation=None).scaled(0.4), report=True)
    page = _open(browser, run.path / "report.html")
    page.select_option("#across", "0")
    page.select_option("#up", "2")
    page.select_option("#variable", label="h_agg")
    box, readings = page.locator("canvas"), set()
    for theta, rate, i, k in [(0, 8, 13, 8), (4, 8, 13, 8), (4, 11, 5, 9), (7, 2, 1, 3)]:
        page.locator("input[data-axis='1']").fill(str(theta))
        page.locator("input[data-axis='3']").fill(str(rate))
        zoom = box.bounding_box()["width"] / 1680
        box.hover(
            position={
                "x": zoom * (150 + 1490 * (i + 0.5) / 16),
                "y": zoom * (790 - 770 * (k + 0.5) / 16),
            }
        )
        shown = dict(
            re.findall(r"([\w -]+) = ([^,\n ]+)", page.inner_text("#readout").replace(", ", ","))
        )
        node = run.maps.isel(r=i, theta=theta, r_dot=k, theta_dot=rate)
        assert float(shown["radius"]) == pytest.approx(float(node["r"]) * 245.03, rel=1e-4)
        assert float(shown["h_agg"]) == pytest.approx(float(node["h_agg"]), rel=0.01)
        assert float(shown["h of orbit-2"]) == pytest.approx(float(node["h_backup"][2]), rel=0.01)
        assert shown["status"] == node["status"].attrs["flag_meanings"].split()[int(node["status"])]
        readings.add(shown["status"])
    assert "certified" in readings
    assert len(readings) > 1
    assert "Every node is shown" in page.inner_text("#thinning")


def test_thinning_never_shows_a_bad_node_as_good(browser, certify, monkeypatch):
    monkeypatch.setattr(explorer, "_CELLS", 30)
    hole = "min(1 - x**2 - y**2, norm([x - 0.2, y - 0.2]) - 0.01)"
    axis = {"min": -0.5, "max": 0.5, "points": 21}
    page = _open(
        browser,
        certify(study(PLANE, backups__0__set=hole, grid={"x": axis, "y": axis}), report=True).path
        / "report.html",
    )
    zoom = page.locator("canvas").bounding_box()["width"] / 1680
    page.locator("canvas").hover(
        position={"x": zoom * (150 + 1490 * 14.5 / 21), "y": zoom * (790 - 770 * 14.5 / 21)}
    )
    assert "status = outside, h_agg = -0.01, margin = none" in page.inner_text("#readout")
    assert "thinned" in page.inner_text("#thinning")


@pytest.fixture(scope="module")
def nasty_run(tmp_path_factory):
    nasty = study(
        PLANE,
        name=NASTY,
        description=NASTY,
        constraints={NASTY: "0.5 - x"},
        backups__0__name=NASTY,
        parameters={"a_1": 2},
        display={"x": {"label": NASTY, "unit": "$"}, "a": {"label": "$a$"}},
        simulation={"start": [0, 0], "duration": 1, "step": 0.1, "nominal": [1, 0]},
    )
    nasty = safecert.Study(nasty.text.replace("a_1 = 2", f"a_1 = 2 # {NASTY}"))
    return safecert.certify(nasty, tmp_path_factory.mktemp("run"))


def test_names_stay_text_in_the_browser(browser, nasty_run):
    page = _open(browser, nasty_run.path / "report.html")
    assert page.inner_text("h1") == NASTY
    assert NASTY in page.inner_text(".parameters") and NASTY in page.inner_text("#claim")
    assert page.locator("img[src=x]").count() == 0
    assert f"h of {NASTY}" in page.inner_text("#variable")


@pytest.mark.parametrize("name", ["station-keeping-robust", "attitude", "pendulum-flawed"])
def test_the_page_fits_its_paper(name, browser, certify):
    """Nothing runs off the side, and the verdict with its claim takes one sheet of A4 or Letter."""
    run = certify(study(name, simulation=None).scaled(0.3), report=True)
    page = _open(browser, run.path / "report.html")
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 680, "height": 935})  # This fits the margins of both.
    assert page.evaluate("document.documentElement.scrollWidth") <= 680
    first = page.locator("#verdict").bounding_box()
    assert first["y"] + first["height"] <= 935
    assert page.locator("#problem math").count() > 10


def test_names_stay_text_in_html_figures_and_notebooks(nasty_run, tmp_path):
    assert (
        "<img src=x" not in (nasty_run.path / "report.html").read_text() + nasty_run._repr_html_()
    )
    safecert.plot(nasty_run, "input:a", out=tmp_path / "a.svg")
    assert "$a$" in "".join(ElementTree.parse(tmp_path / "a.svg").getroot().itertext())


@pytest.mark.parametrize("name", ODD_STUDIES)
def test_odd_studies_get_a_report_and_every_plot(name, certify):
    run = certify(ODD_STUDIES[name](), report=True)
    page = (run.path / "report.html").read_text()
    sections = [name for name in re.findall(r'<section id="(\w+)"', page) if name not in SOMETIMES]
    assert (
        " ".join(sections) == "verdict problem enlargement checks compatibility explorer appendix"
    )
    assert not re.search(
        r"\b(nan|None)\b", re.sub(r"base64,[^\"]+|<script.*", "", page, flags=re.DOTALL)
    )
    for show in ("status", "h_agg", "margin", "alpha_factor", "h_backup"):
        ax = Figure().subplots()
        assert safecert.plot(run, show, ax=ax).get_xlabel() in run.study.states


def test_reductions_match_numpy(shipped_run):
    run = shipped_run("cart_pole")
    h, status, shape = run.maps["h_agg"].values, run.maps["status"].values, run.maps["status"].shape

    def field(read):
        return read("h_agg")

    sliced = Reduction(shape, field, np.minimum, (3, 1, 1, 1), {1: 12, 2: 3})
    some = Reduction(shape, field, np.minimum, (1, 5, 1, 1), hidden=(0, 2), across=np.maximum)
    worst = Reduction(shape, severity, np.maximum, (7, 5, 5, 31))
    gather(store_of(run), [sliced, some, worst])
    np.testing.assert_array_equal(sliced.values[:, 0, 0], h[:, 12, 3].reshape(7, 3, 31).min(axis=1))
    np.testing.assert_array_equal(
        some.values[0, :, 0], h.max(axis=(0, 2)).reshape(5, 5, 31).min(axis=1)
    )
    blocks = status.reshape(3, 7, 5, 5, 5, 5, 1, 31)
    excluded = np.isin(blocks, (3, 4)).any(axis=(1, 3, 5, 7))
    np.testing.assert_array_equal(np.isin(SEVERITY[worst.values], (3, 4)), excluded)


def test_encoding_keeps_order_and_sign():
    sizes = np.r_[np.geomspace(1e-44, 1e38, 5000), 0.9999999, 1, 999.9, np.inf]
    values = np.sort(np.r_[-sizes, 0, sizes]).astype(np.float32)
    codes = explorer.encode(values).astype(int)
    assert (np.diff(codes) >= 0).all()
    np.testing.assert_array_equal(np.sign(codes), np.sign(values))


def test_plots(shipped_run, tmp_path):
    run = shipped_run("cart_pole")
    ax = safecert.plot(run, "h_agg", axes=["angle", "rate"], at={"x": 0.5}, out=tmp_path / "a.pdf")
    assert (ax.get_xlabel(), ax.get_title("left")) == (
        "angle [rad]",
        "position = 0.525 m, speed = 0 m/s",
    )
    for word in ("some", "every"):
        ax = safecert.plot(run, axes=["x", "v"], hidden=word, out=tmp_path / "a.png")
        assert ax.get_title("left") == f"for {word} angle, angular rate"
    for options, cause in [
        ({"show": "margins"}, "Did you mean 'margin'"),
        ({"axes": ["angel", "x"]}, "Did you mean 'angle'"),
        ({"at": {"x": 9}}, "outside the grid"),
        ({"plane": True}, r"\[display\] plane"),
        ({"out": "a.doc"}, "must end in"),
        ({"show": "omega"}, "no simulation"),
    ]:
        with pytest.raises(InputError, match=cause):
            safecert.plot(run, **options)


def test_a_periodic_axis_closes_in_the_plane(shipped_run):
    ax = safecert.plot(shipped_run("station_keeping"), "status", plane=True, ax=Figure().subplots())
    corners = ax.collections[0].get_coordinates()
    np.testing.assert_allclose(corners[:, 0], corners[:, -1], atol=1e-9)
    assert np.abs(corners).max() == pytest.approx(5.1 * 245.03)
