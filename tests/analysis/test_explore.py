"""The page of `explore`, and the report, in a real browser."""

import json
import re

import numpy as np
import pytest
from browser import Page, chromium
from click.testing import CliRunner
from selenium.webdriver.support.wait import WebDriverWait
from waves import COARSE, FINE, POINTS, UNSEEN, Waves, with_fields

import nirb_core as nirb
from nirb_core.analysis.explore.views import views_of
from nirb_core.cli.main import main

HOSTILE = "</script><img src=x onerror=alert(1)><!-- $title & \"é'"
TIMES = np.linspace(0, 1, 5)
CUBE = nirb.Mesh.grid(np.linspace(0, 2, 9), np.linspace(0, 1, 6), np.linspace(0, 1, 5))


@pytest.fixture(scope="module")
def driver():
    with chromium() as driver:
        yield driver


@pytest.fixture
def explored(driver, tmp_path):
    def opened(model, **options):
        nirb.explore(model, tmp_path / "page.html", **options)
        pages.append(Page(driver, tmp_path / "page.html"))
        return pages[-1]

    pages = []
    yield opened
    assert pages[-1].faults() == []


def in_a_browser(test):
    return pytest.mark.needs("chromium")(pytest.mark.needs("chromedriver")(test))


def wave(x, mu):
    phase = x @ [1, 2, 3][: x.shape[1]]
    return np.sin(mu["a"] * phase + TIMES[:, None]) + mu["b"] * phase


def on(mesh, **options):
    """A model with point data u, and cell data c, on `mesh` or on `mesh(mu)`."""

    def solve(mu):
        own = mesh(mu) if callable(mesh) else mesh
        centres = own.points[next(iter(own.cells.values()))].mean(axis=1)
        return nirb.Trajectory(own, TIMES, {"u": wave(own.points, mu)}, {"c": wave(centres, mu)})

    return nirb.train(solve, solve, POINTS[:8], method="parameters", **options)


def agrees(page, model, field, mu=UNSEEN, step=2, tolerance=5e-5):
    """Python gives the probe's value and band at the place that it shows, which is returned."""
    page.go_to(mu, step)
    (place, value, width), prediction = page.probe(), model.predict(mu)
    assert value == pytest.approx(prediction.probe(field, place)[step], abs=tolerance)
    low, high = prediction.band(field, place)
    assert width == pytest.approx((high - low)[step] / 2, rel=0.06, abs=tolerance)
    return place


@in_a_browser
def test_the_values_and_the_estimate_equal_pythons(explored, fast):
    page = explored(fast)
    page.click(-60, 90)
    for mu, step in (UNSEEN, 5), ({"a": 2, "b": 0.1}, 12), ({"a": 1, "b": 1}, 0):
        place = agrees(page, fast, "u", mu, step)
        assert page.estimates()["u"] == pytest.approx(fast.predict(mu).estimate, rel=0.05)
    assert place[0] < 0.5 > place[1]  # y points up


@in_a_browser
def test_each_slider_redraws_the_field(explored, fast):
    page, pictures = explored(fast), set()
    sliders = page.driver.find_elements("css selector", "input[type=range]")
    for slider in sliders:
        pictures.add(page.picture())
        slider.send_keys("\ue011")  # Home
    assert len(pictures | {page.picture()}) == 4 == len(sliders) + 1
    page.set("slider-1", -0.5, "input")
    assert [page[f"number-{i}"].get_property("value") for i in (0, 1)] == ["1", "0.3162"]
    page.set("number-0", 7, "change")
    assert page["number-0"].get_property("value") == "2"


@in_a_browser
def test_play_runs_through_time(explored, fast):
    page = explored(fast)
    page["play"].click()
    WebDriverWait(page.driver, 30, 0.05).until(lambda _: page["now"].text != "1")
    page["play"].click()
    assert page["play"].text == "Play"


@in_a_browser
def test_a_pixel_has_the_colour_of_its_value(explored):
    from matplotlib import colormaps

    page = explored(model := on(nirb.Mesh.grid(*[np.linspace(0, 1, 9)] * 2)))
    page.choose("field", "c")
    c = model.predict(UNSEEN).trajectory()["c"][2]
    for x, y in (-150, 100), (20, -120), (100, 10):
        page.go_to(UNSEEN, 2)
        colour = page.colour(x, y)
        page.click(x, y)
        share = (page.probe()[1] - c.min()) / np.ptp(c)
        assert colour == pytest.approx(255 * np.array(colormaps["viridis"](share)), abs=10)


@in_a_browser
@pytest.mark.parametrize("method", ["basis", "local"])
def test_a_model_that_needs_a_solver_is_distilled(explored, method):
    model = nirb.train(FINE, COARSE, POINTS[:8], method=method)
    page = explored(model, runs=32)
    page.click(30, 30)
    page.go_to(UNSEEN, 7)
    place, value, _ = page.probe()
    assert value == pytest.approx(model.predict(UNSEEN).probe("u", place)[7], abs=2e-3)


@in_a_browser
@pytest.mark.parametrize("method", ["parameters", "basis"])
def test_a_vector_shows_its_length_or_a_component(explored, method):
    fields = {"w": lambda u, mu: np.stack([u, mu["a"] - u], axis=2), "zero": lambda u, mu: 0 * u}
    solvers = with_fields(FINE, **fields), with_fields(COARSE, **fields)
    page = explored(model := nirb.train(*solvers, POINTS, method=method).distill(16))
    assert page.options("field") == ["|w|", "w[0]", "w[1]", "zero"]
    page.go_to(UNSEEN, 3)
    page.click(10, 40)
    prediction = model.predict(UNSEEN)
    w = prediction.probe("w", page.probe()[0])[3]
    for name, value in zip(page.options("field"), [np.hypot(*w), *w, 0], strict=True):
        page.choose("field", name)
        assert page.probe()[1] == pytest.approx(value, abs=2e-5)
    for name, errors in (prediction.field_estimates | {"all": prediction.estimate}).items():
        assert page.estimates()[name] == pytest.approx(errors, rel=0.05, abs=1e-6)


def helix():
    s = np.linspace(-1, 1, 41)
    points = np.column_stack([0.3 * np.sin(3 * s), 0.1 * s**2, s])
    return nirb.Mesh(points, {"line": np.arange(40)[:, None] + [0, 1]})


def dome():
    flat = nirb.Mesh.grid(*[np.linspace(-1, 1, 9)] * 2)
    return nirb.Mesh(np.column_stack([flat.points, -0.2 * (flat.points**2).sum(1)]), flat.cells)


@in_a_browser
@pytest.mark.parametrize(
    "mesh", [nirb.Mesh.grid(np.linspace(0, 1, 21)), dome(), CUBE], ids=["line", "shell", "solid"]
)
def test_point_and_cell_data_show_on_any_mesh(explored, mesh):
    page = explored(model := on(mesh))
    for field in "uc":
        page.choose("field", field)
        page.click(-40, 0)
        agrees(page, model, field)


@in_a_browser
def test_a_curve_in_space_is_drawn(explored):
    page = explored(model := on(helix()))
    page.click(*next((x, 0) for x in range(-90, 0, 2) if page.colour(x, 0)[3]))
    agrees(page, model, "u")


@in_a_browser
def test_a_solid_shows_its_near_side_turns_and_has_slices(explored):
    page = explored(model := on(CUBE), slices=[("z", 0.4), ("x", 2)])
    assert page.options("view") == ["slice z = 0.4", "slice x = 2", "surface"]
    page.click(-100, 30)
    assert agrees(page, model, "u")[2] == 0.4
    page.choose("view", "surface")
    page.click(-90, 30)
    assert agrees(page, model, "u")[1] == 0
    page.drag(0, 300)
    page.click(-50, 0)
    assert agrees(page, model, "u")[2] == 1


@pytest.mark.parametrize("place", [0, 0.25, 0.3, 1])
def test_a_slice_covers_the_section_once(place):
    cut = views_of(CUBE, [(2, place)])[0]
    x = (cut.weights @ CUBE.points)[cut.simplices]
    assert x[..., 2] == pytest.approx(place)
    assert np.abs(np.linalg.det(x[:, 1:, :2] - x[:, :1, :2])).sum() / 2 == pytest.approx(2)
    assert len(set(cut.cells)) == 8 * 5


def test_one_layer_of_cells_is_shown_flat():
    layer = nirb.Mesh.grid([0, 1, 2], [0, 1, 3], [0, 0.1])
    assert [view.name for view in views_of(layer, [])] == ["slice z = 0.05", "surface"]


@in_a_browser
def test_a_mesh_moves_with_the_parameters(explored):
    x = np.linspace(0, 1, 9)
    page = explored(model := on(lambda mu: nirb.Mesh.grid(mu["a"] ** 2 * x, x)))
    for field in "uc":
        page.choose("field", field)
        page.click(0, 0)
        short, long = (agrees(page, model, field, {"a": a, "b": 0.3}, 2, 3e-4) for a in (1.2, 1.8))
        assert long / short == pytest.approx([2.25, 1], rel=1e-3)


@in_a_browser
def test_a_steady_model_with_a_fixed_parameter(explored):
    def solve(mu):
        run = FINE.solve(mu)
        return nirb.Trajectory(run.mesh, [0], {"u": run["u"][-1:]})

    model = nirb.train(
        solve, solve, nirb.grid({"a": [1, 1.3, 1.6, 2], "b": [0.5]}), method="parameters"
    )
    page = explored(model)
    page.click(0, 0)
    agrees(page, model, "u", {"a": 1.4, "b": 0.5}, 0)
    assert not page["time"].is_displayed()
    assert not page["slider-1"].is_enabled()


@in_a_browser
def test_a_large_model_is_reduced_and_says_at_what_cost(explored, tmp_path):
    model = nirb.train(Waves(60, 4), Waves(5, 4), POINTS[:8], method="parameters")
    with pytest.warns(nirb.NirbWarning, match="reduced to fit a page of 0.15 MB") as caught:
        page = explored(model, megabytes=0.15)
    assert (tmp_path / "page.html").stat().st_size <= 150_000
    assert str(caught[0].message) in page.text
    assert re.search("It draws [0-9,]+ of 3,721 points", page.text)
    loss = float(re.search(r"error of (\S+) in l2", page.text)[1])
    assert all(page.colour(x, x // 2)[3] == 255 for x in range(-150, 150, 20))
    page.click(70, -20)
    page.go_to(UNSEEN, 3)
    place, value, _ = page.probe()
    assert value == pytest.approx(model.predict(UNSEEN).probe("u", place)[3], abs=10 * loss)
    with pytest.raises(nirb.InputError, match=r"allow it \S+ MB or more") as refusal:
        nirb.explore(model, tmp_path / "tiny.html", megabytes=0.01)
    least = float(re.search(r"allow it (\S+)", str(refusal.value))[1])
    with pytest.warns(nirb.NirbWarning, match="reduced"):
        nirb.explore(model, tmp_path / "tiny.html", megabytes=least)
    assert (tmp_path / "tiny.html").stat().st_size <= 1e6 * least


@in_a_browser
def test_names_stay_text_in_the_page_and_in_the_report(explored, driver, tmp_path):
    name = HOSTILE.replace("=", "")

    def solve(mu):
        run = FINE.solve({"a": mu[name], "b": 0.5})
        return nirb.Trajectory(run.mesh, run.times, {HOSTILE: run["u"]})

    model = nirb.train(solve, solve, nirb.sobol({name: (1, 2)}, 4), method="parameters")
    page = explored(model)
    page.click(0, 0)
    assert page.options("field") == [HOSTILE] == list(page.estimates())
    assert page["probe"].text.startswith(HOSTILE)
    assert name in page.text
    assert driver.find_elements("tag name", "img") == page.faults() == []

    nirb.report(model, tmp_path / "report.html")
    report = Page(driver, tmp_path / "report.html")
    assert HOSTILE in report.text
    assert f"{model.verdict.median.h1:.1e}" in report.text
    widths = [
        image.get_property("naturalWidth") for image in driver.find_elements("tag name", "img")
    ]
    assert len(widths) == len(nirb.figures(model))
    assert min(widths) > 500
    assert driver.find_elements("tag name", "script") == report.faults() == []


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"slices": {"z": 3}}, r"z=3 misses the mesh, where z is in \[0, 1\]"),
        ({"slices": {"w": 0}}, "a slice is x, y or z"),
        ({"megabytes": 0}, "megabytes must be above 0"),
    ],
)
def test_a_bad_option_is_named(tmp_path, options, cause):
    with pytest.raises(nirb.InputError, match=cause):
        nirb.explore(on(CUBE), tmp_path / "page.html", **options)
    assert not list(tmp_path.iterdir())


def test_the_command_writes_the_page(fast, tmp_path):
    fast.save(tmp_path / "m.nirb")
    words = ["explore", str(tmp_path / "m.nirb"), "-o", str(tmp_path / "p.html")]
    done = CliRunner().invoke(main, [*words, "--json"])
    assert json.loads(done.stdout)["bytes"] == (tmp_path / "p.html").stat().st_size
    assert "only a solid has slices" in CliRunner().invoke(main, [*words, "--slice", "z=0"]).stderr
