"""The page of `explore`, and the report, in real browsers.

They are in one file so that each browser starts once.
"""

import contextlib
import functools
import json
import re

import numpy as np
import pytest
import tube
from browser import CHROMIUM, FIREFOX, Keys, Page, chromium, firefox, screen
from click.testing import CliRunner
from waves import COARSE, FINE, POINTS, UNSEEN, Waves, with_fields

import nirb_core as nirb
from nirb_core.analysis.explore.views import views_of
from nirb_core.cli.main import main
from nirb_core.fem.transfer import Sampler
from nirb_core.files.tables.loads import read_signal

HOSTILE = "</script><img src=x onerror=alert(1)><!-- $title & \"é'"
TIMES = np.linspace(0, 1, 5)
LINE = nirb.Mesh.grid(np.linspace(0, 1, 21))
CUBE = nirb.Mesh.grid(np.linspace(0, 2, 9), np.linspace(0, 1, 6), np.linspace(0, 1, 5))


@pytest.fixture(scope="module")
def browsers(tmp_path_factory):
    with contextlib.ExitStack() as stack:
        yield functools.cache(lambda kind: stack.enter_context(kind(tmp_path_factory.mktemp("in"))))


@pytest.fixture
def driver(browsers, browser):
    return browsers(browser)


@pytest.fixture
def explored(driver, tmp_path):
    def opened(model, **options):
        nirb.explore(model, tmp_path / "page.html", **options)
        pages.append(Page(driver, tmp_path / "page.html"))
        return pages[-1]

    pages = []
    yield opened
    assert pages[-1].faults() == []


BROWSERS = [pytest.param(chromium, marks=CHROMIUM), pytest.param(firefox, marks=FIREFOX)]
in_a_browser = pytest.mark.parametrize("browser", BROWSERS[:1])
in_both_browsers = pytest.mark.parametrize("browser", BROWSERS)


def wave(x, mu):
    phase = x @ [1, 2, 3][: x.shape[1]]
    return np.sin(mu["a"] * phase + TIMES[:, None]) + mu["b"] * phase


@functools.cache
def solid():
    return on(CUBE)


@pytest.fixture(scope="module")
def solid_report(tmp_path_factory):
    nirb.report(solid(), path := tmp_path_factory.mktemp("solid") / "report.html")
    return path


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


@in_both_browsers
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
        slider.send_keys(Keys.HOME)
    assert len(pictures | {page.picture()}) == 4 == len(sliders) + 1
    page.set("slider-1", -0.5, "input")
    assert [page[f"number-{i}"].get_property("value") for i in (0, 1)] == ["1", "0.3162"]
    assert page["slider-1"].get_attribute("aria-valuetext") == "0.3162"


@functools.cache
def scaled(size, offset, start):
    """A model whose parameter and field have this `size`, at times that differ by a half."""

    def solve(mu):
        u = offset + size * wave(LINE.points, {"a": mu["p"] / size, "b": mu["q"]})
        return nirb.Trajectory(LINE, start + 2 * TIMES, {"u": u})

    space = nirb.ParameterSpace({"p": (size, 2 * size), "q": (1e-9, 1e-3)}, log=["q"])
    return nirb.train(solve, None, nirb.sobol(space, 12), method="parameters")


@in_both_browsers
@pytest.mark.parametrize(
    ("size", "offset", "start"), [(1e-9, 0, 0), (1, 101325, 1e6), (1e12, 0, 0)]
)
def test_a_state_survives_with_pythons_numbers(explored, driver, tmp_path, size, offset, start):
    page = explored(model := scaled(size, offset, start))
    page.type("number-0", 1.37 * size)
    page["slider-1"].send_keys(Keys.PAGE_UP)
    page.type("now", start + 0.5)
    page.type("point", 0.33)
    mu = {"p": 1.37 * size, "q": float(page.value("number-1"))}
    assert 2e-6 < mu["q"] < 1e-5
    low, high = (each[1] for each in model.predict(mu).band("u", [0.33]))
    address, picture = driver.current_url, page.picture()

    def check():
        assert [float(page.value(f"number-{i}")) for i in (0, 1)] == list(mu.values())
        assert float(page.value("slider-0")) == pytest.approx(mu["p"], rel=1e-9, abs=0)
        assert (float(page.value("now")), page.value("time")) == (start + 0.5, "1")
        (place,), value, width = page.probe()
        assert place == 0.33
        assert abs(value - (low + high) / 2) < min((high - low) / 20, 1e-5 * abs(low))
        assert width == pytest.approx((high - low) / 2, rel=0.06, abs=0)
        box = page["number-0"]
        assert box.get_property("scrollWidth") <= box.get_property("clientWidth")
        assert page.picture() == picture

    check()
    driver.refresh()
    check()
    (other := tmp_path / "other.html").write_text("<title>other</title>")
    driver.get(other.as_uri())
    driver.back()
    check()
    driver.get(page.path.as_uri() + "#mu.q=1e-4")  # pasted over the open page
    page.until(lambda: page.value("number-1") == "1e-4" and page.value("point") == "")
    driver.back()
    page.until(lambda: page.value("point"))
    check()

    # A restored tab opens its address anew, and may then be given its controls' old values.
    first = driver.current_window_handle
    driver.switch_to.new_window("tab")
    driver.get(address)
    page.run("document.getElementById('slider-0').value = 0; dispatchEvent(new Event('pageshow'))")
    check()
    driver.close()
    driver.switch_to.window(first)


@in_both_browsers
def test_a_bad_value_is_refused_in_words(explored, fast):
    page = explored(fast)
    page.type("point", "0.5 0.5")
    before = page["probe"].text
    for box, text, cause in [
        ("number-0", "10", "10 is outside the range from 1 to 2. a stays 1.5."),
        ("number-0", "1,5", '"1,5" is not a number'),
        ("now", "-1", "-1 is outside the range from 0 to 1"),
        ("point", "0.5", "Give 2 numbers, not 1"),
        ("point", "1.1, 0.5", "not in the domain. The nearest is (1, 0.5)"),
    ]:
        kept = page.value(box)
        page.type(box, text)
        assert cause in page.messages
        assert (page.value(box), page["probe"].text) == (kept, before)
    page.type("now", 0.52)
    assert page.messages == "The saved time nearest to 0.52 is 0.5."
    page = Page(page.driver, page.path, "#mu.a=10&mu.b=0.2&field=v&probe=1e9,1,0,0&zoom=x&c=<b>%")
    assert re.findall(r"(\S+): ", page.messages) == ["mu.a", "field", "probe", "zoom", "c"]
    assert [page.value("number-0"), page.value("number-1")] == ["1.5", "0.2"]


@in_both_browsers
def test_two_states_are_compared_and_downloaded(explored, fast):
    from matplotlib.image import imread

    page, points = explored(fast), {"reference": {"a": 1.1, "b": 0.9}, "current": UNSEEN}
    page.type("point", "0.33, 0.61")
    page.go_to(points["reference"], 4)
    page["keep"].click()
    page.go_to(UNSEEN, 4)
    page.choose("show", "difference")
    page.driver.refresh()
    rows, values = page.saved_rows("save-probe", "probe.csv"), {}
    for state, mu in points.items():
        low, high = fast.predict(mu).band("u", [0.33, 0.61])
        own = [row for row in rows if row["state"] == state]
        found = [[row[key] for key in ("a", "time", "u", "u_low", "u_high")] for row in own]
        expected = np.column_stack([0 * low + mu["a"], fast.times, (low + high) / 2, low, high])
        assert np.array(found, float) == pytest.approx(expected, abs=2e-6)
        values[state] = expected[4, 2]
    assert page.probe("probe-reference")[1] == pytest.approx(values["reference"], abs=1e-5)
    difference = float(re.search(r"Difference: (\S+)\.", page["probe-reference"].text)[1])
    assert difference == pytest.approx(values["current"] - values["reference"], abs=1e-5)

    # Near y = 0 the reference is the larger, and that is blue.
    red, _, blue, _ = colour = page.colour(-60, 170)
    assert blue > red + 50
    image = 255 * imread(page.saved("save-picture", "picture.png"))
    assert (image[..., 3] == 255).all()
    assert np.abs(image - colour).sum(axis=2).min() < 1
    page["swap"].click()
    assert page.probe()[1] == pytest.approx(values["reference"], abs=1e-5)


@in_both_browsers
def test_the_keyboard_does_all_that_a_pointer_does(explored):
    page = explored(model := solid())
    page["save-picture"].send_keys(Keys.TAB)
    picture = page.driver.switch_to.active_element
    assert picture == page["picture"]
    picture.send_keys(Keys.ENTER)
    start = agrees(page, model, "u")
    picture.send_keys(Keys.LEFT, Keys.DOWN)
    assert (agrees(page, model, "u") < start)[[0, 2]].all()
    pictures = [page.picture()]
    for keys in [Keys.SHIFT, Keys.LEFT], [Keys.SHIFT, Keys.UP], "++", "w", "a", "-", "0":
        picture.send_keys(*keys)
        pictures.append(page.picture())
    assert len(set(pictures)) == len(pictures) - 1
    assert pictures[0] == pictures[-1]
    picture.send_keys(Keys.ESCAPE)
    assert not page.has_mark()
    for control in "slider-0", "number-0", "number-1":
        page[control].send_keys(Keys.UP)
    assert [page.value("number-0"), page.value("number-1")] == ["1.39", "0.44"]


@in_a_browser
@pytest.mark.parametrize("flat", [True, False])
def test_on_a_phone_the_picture_is_wide_near_the_sliders_and_zooms(explored, driver, fast, flat):
    with screen(driver, 390):
        page = explored(fast if flat else solid())
        assert page.run("return document.documentElement.scrollWidth") == 390

        def across():
            return sum(page.colour(x, -20)[3] == 255 for x in range(-180, 180, 10))

        before = across()
        assert 10 * before > (240 if flat else 200)
        page.run("document.getElementById('time').scrollIntoView(false)")
        assert page.run("return document.getElementById('picture').getBoundingClientRect().y") >= 0
        page.pinch(30, 90)
        page.until(lambda: "zoom=" in driver.current_url)
        assert across() > before + 3
        assert page.run("return visualViewport.scale") == 1


@in_a_browser
@pytest.mark.parametrize(("width", "dark"), [(1280, False), (390, True)])
def test_axe_finds_nothing_on_either_page(explored, driver, solid_report, width, dark):
    with screen(driver, width, dark):
        page = explored(solid())
        page.type("point", "0.25, 0.2, 0")
        page["keep"].send_keys(Keys.ENTER)
        page.type("number-0", 10)
        assert page.inaccessible() == []

        report = Page(driver, solid_report)
        driver.find_element("tag name", "summary").send_keys(Keys.ENTER)
        assert report.inaccessible() == report.faults() == []
        assert report.run("return document.documentElement.scrollWidth") <= width
        # A panel is drawn 346 pixels wide with labels of 13, in the colour of the text.
        for panel in driver.find_elements("tag name", "svg"):
            assert panel.size["width"] > 340
            assert panel.value_of_css_property("fill") == (
                "rgb(230, 234, 240)" if dark else "rgb(27, 27, 27)"
            )


@in_a_browser
def test_play_runs_through_time(explored, fast):
    page = explored(fast)
    page["play"].click()
    page.until(lambda: page.value("now") != "1")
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
@pytest.mark.parametrize("mesh", [LINE, dome(), CUBE], ids=["line", "shell", "solid"])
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
    page = explored(model := solid(), slices=[("z", 0.4), ("x", 2)])
    assert page.options("view") == ["slice z = 0.4", "slice x = 2", "surface"]
    page.click(-100, 30)
    assert agrees(page, model, "u")[2] == 0.4
    page.choose("view", "surface")
    page.click(-90, 30)
    assert agrees(page, model, "u")[1] == 0
    page.drag(0, 300)
    page.click(-50, 0)
    assert agrees(page, model, "u")[2] == 1


@in_a_browser
def test_a_probe_that_is_out_of_sight_has_no_mark(explored):
    page = explored(model := solid())
    page.click(-90, 30)
    assert page.has_mark()
    assert "out of sight" not in page.text
    page.drag(400, 0)
    assert not page.has_mark()
    assert "out of sight" in page.text
    page.choose("view", "slice y = 0.5")
    assert "±" not in page["probe"].text

    # A typed point brings up a view that has it, and turns that towards the reader.
    for point, view in ([0.25, 0.2, 0.5], "slice z = 0.5"), ([0.25, 0.2, 0], "surface"):
        page.type("point", ", ".join(map(str, point)))
        assert agrees(page, model, "u") == pytest.approx(point)
        assert (page.has_mark(), page.value("view")) == (True, view)
    page.type("point", "0.3 0.3 0.3")
    assert "not on the surface or on a slice" in page.messages
    assert page.value("point") == "0.25, 0.2, 0"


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
def test_a_probe_moves_with_a_domain_that_moves_in_time(explored):
    def solve(mu):
        mesh = nirb.Mesh.grid(*[np.linspace(0, 1, 7)] * 2)
        motion = mesh.points * (1 + mu["a"] * TIMES[:, None, None] * [1, 0])
        centres = mesh.points[next(iter(mesh.cells.values()))].mean(axis=1)
        fields = {"u": wave(mesh.points, mu)}, {"c": wave(centres, mu)}
        return nirb.Trajectory(mesh, TIMES, *fields, motion=motion)

    page = explored(model := nirb.train(solve, solve, POINTS[:8], method="parameters"))
    assert page.options("field") == ["u", "c"]
    run = model.predict(UNSEEN).trajectory()
    for field in "uc":
        page.choose("field", field)
        page.go_to(UNSEEN, 0)
        page.type("point", "0.55, 0.4")
        start, first = page.probe()[0], page.picture()
        for step, row in enumerate(page.saved_rows("save-probe", "probe.csv")):
            page.go_to(UNSEEN, step)
            place, value, _ = page.probe()
            assert place == pytest.approx(start * [1 + UNSEEN["a"] * TIMES[step], 1], rel=1e-3)
            assert float(row["x"]) == place[0]
            (u,) = Sampler(run.mesh_at(step), run.fields[field]).matrix([place]) @ run[field][step]
            assert [value, float(row[field])] == pytest.approx([u, u], abs=5e-5)
        assert page.picture() != first


@in_a_browser
def test_choices_and_integers(explored):
    def solve(mu):
        return FINE.solve({"a": mu["n"] / 4, "b": {"steel": 0.2, "=R&D #2+": 0.7}[mu["metal"]]})

    space = {"metal": nirb.Choice(["steel", "=R&D #2+"]), "n": nirb.Integer(2, 8)}
    model = nirb.train(solve, None, nirb.sobol(space, 10), method="parameters")
    page, mu = explored(model), {"metal": "=R&D #2+", "n": 6}
    page.type("point", "0.3, 0.4")
    page.choose("choice-0", mu["metal"])
    page["slider-1"].send_keys(Keys.RIGHT)
    page.type("number-1", 6.5)
    assert "6.5 is not a whole number. n stays 6." in page.messages
    assert page.saved_rows("save-probe", "probe.csv")[0]["metal"] == "'=R&D #2+"
    page.driver.refresh()
    assert [page.value("choice-0"), page.value("number-1")] == [mu["metal"], "6"]
    assert page.probe()[1] == pytest.approx(model.predict(mu).probe("u", [0.3, 0.4])[-1], abs=5e-5)


@in_a_browser
@pytest.mark.filterwarnings("ignore:.*no finite value")
def test_outputs_have_pythons_values_and_intervals(explored):
    outputs = {
        "top": "1e9 * peak(max(u))",
        "middle": "at(u, 0.5, 0.5)",
        "cold": "crossing(at(u, 0.5, 0.5), 0.5)",
        "mine": lambda run: run["u"][-1].std(),
    }
    model = nirb.train(FINE, None, POINTS, method="parameters", outputs=outputs)
    page, never = explored(model), {"a": 1.05, "b": 0.12}
    page.go_to(never, 4)
    page["keep"].click()
    page.go_to(mu := {"a": 1.8, "b": 0.2}, 4)
    table, rows = page.table("outputs"), page.saved_rows("save-outputs", "outputs.csv")
    for (name, expected), cells in zip(
        model.predict(mu).outputs.items(), table.values(), strict=True
    ):
        own = [r for r in rows if (r["state"], r["output"]) == ("current", name)]
        value, low, high = np.array(
            [[r[k] for k in ("value", "low", "high")] for r in own], float
        ).T
        width = np.max(expected.high - expected.low)
        assert np.abs(value - expected.value).max() < width / 2
        assert 0.3 < (high - low).max() / width < 3
        assert float(cells[0]) == pytest.approx(value[4 % len(value)], rel=1e-5)
    assert "middle at 0.333333" in table
    assert model.predict(never).outputs["cold"].value == np.inf
    assert table["cold"][2] == "∞"
    assert page.inaccessible() == []


@functools.cache
def heated_tube():
    outputs = tube.OUTPUTS | {"peak": "peak(hottest) - 20", "warm": "crossing(outlet, 22)"}
    outputs["yield"] = "average(mean(T**2) / (1 + heat))"
    points = nirb.sobol(tube.SPACE, 6)
    return nirb.train(tube.FINE, None, points, method="state-space", outputs=outputs)


@in_both_browsers
@pytest.mark.filterwarnings("ignore::nirb_core.NirbWarning")
def test_a_load_comes_from_a_file(explored, tmp_path):
    page, t = explored(model := heated_tube()), np.arange(0, 130, 0.7)
    mu = dict(model.points[0]) | {"loss": 0.03}
    page.type("number-0", 0.03)
    page.type("point", 0.61)

    def check():
        prediction = model.predict(mu)
        low, high = prediction.band("T", [0.61])
        rows = page.saved_rows("save-probe", "probe.csv")
        found = np.array([[r[k] for k in ("time", "T_low", "T_high")] for r in rows], float).T
        assert found == pytest.approx(np.array([prediction.times, low, high]), rel=2e-6)
        assert page.estimates()["T"] == pytest.approx(prediction.estimate, rel=0.05)
        table = page.table("outputs").values()
        for (value, interval), output in zip(table, prediction.outputs.values(), strict=True):
            expected = [np.ravel(x)[-1] for x in (output.value, output.low, output.high)]
            shown = [float(x.replace("∞", "inf")) for x in (value, *interval.split(" to "))]
            assert shown == pytest.approx(expected, rel=1e-5)

    check()
    # Beyond its range and too quick, with decimal commas; and with a jump, and no header.
    rows = [f"{x:.1f};0;{6 + 6 * np.sin(3 * x):.3f}".replace(".", ",") for x in t]
    texts = "\n".join(["Time (s);other;heat", *rows]), "0 0.02\n50.5 0.02\n50.5 0.08\n120 0\n"
    for i, (name, text) in enumerate(zip(("heat", "flow"), texts, strict=True), 1):
        (path := tmp_path / f"{name}.csv").write_text(text)
        page[f"file-{i}"].send_keys(str(path))
        page.until(lambda i=i, path=path: path.name in page[f"source-{i}"].text)
        mu[name] = read_signal(path, name)
    assert "heat leaves its trained range" in page["causes"].text
    page.driver.refresh()
    check()
    (bad := tmp_path / "bad.csv").write_text("t,heat\n0,1\n9,#DIV/0!\n")
    page["file-1"].send_keys(str(bad))
    page.until(lambda: 'bad.csv is not used. Line 3: "#DIV/0!" is not a number' in page.messages)
    assert "heat.csv" in page["source-1"].text
    assert page.inaccessible() == []


@in_a_browser
def test_a_complex_field_shows_its_modulus_and_its_parts(explored):
    def solve(mu):
        return nirb.Trajectory(LINE, TIMES, {"z": np.exp(1j * wave(LINE.points, mu))})

    page = explored(model := nirb.train(solve, None, POINTS[:8], method="parameters"))
    page.type("point", 0.33)
    page.go_to(UNSEEN, 2)
    z = model.predict(UNSEEN).probe("z", [0.33])[2]
    for name, value in {"|z|": abs(z), "Re z": z.real, "Im z": z.imag}.items():
        page.choose("field", name)
        assert page.probe()[1] == pytest.approx(value, abs=2e-6)


@in_a_browser
@pytest.mark.parametrize("conserve", [False, True])
def test_a_bounded_field_stays_within_its_bounds(explored, conserve):
    def solve(mu):
        return nirb.Trajectory(LINE, TIMES, {"u": wave(LINE.points, mu).clip(0.3, 1.1)})

    physics = {"u": {"bounds": (0.3, 1.1), "conserve": conserve}}
    model = nirb.train(solve, None, POINTS[:8], method="parameters", physics=physics)
    with pytest.warns(match="does not restore") if conserve else contextlib.nullcontext():
        page = explored(model)
    page.go_to(UNSEEN)
    prediction, found = model.predict(UNSEEN), []
    for x in 0.12, 0.47, 0.63:
        page.type("point", x)
        rows = page.saved_rows("save-probe", "probe.csv")
        u, low, high = np.array([[r[k] for k in ("u", "u_low", "u_high")] for r in rows], float).T
        expected = np.array([prediction.probe("u", [x]), *prediction.band("u", [x])])
        assert ((low - 1e-6 <= expected[0]) & (expected[0] <= high + 1e-6)).all()
        assert conserve or np.array([u, low, high]) == pytest.approx(expected, abs=2e-6)
        found += [low, high]
    assert [np.min(found), np.max(found)] == [0.3, 1.1]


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
    with pytest.warns(nirb.NirbWarning, match="reduced to fit a page of 0.18 MB") as caught:
        page = explored(model, megabytes=0.18)
    assert (tmp_path / "page.html").stat().st_size <= 180_000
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
    assert {name, HOSTILE} < set(page.saved_rows("save-probe", "probe.csv")[0])
    assert driver.find_elements("tag name", "img") == page.faults() == []

    nirb.report(model, tmp_path / "report.html")
    report = Page(driver, tmp_path / "report.html")
    assert HOSTILE in report.text
    assert f"{model.verdict.median.h1:.1e}" in report.text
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
        nirb.explore(solid(), tmp_path / "page.html", **options)
    assert not list(tmp_path.iterdir())


def test_the_command_writes_the_page(fast, tmp_path):
    fast.save(tmp_path / "m.nirb")
    words = ["explore", str(tmp_path / "m.nirb"), "-o", str(tmp_path / "p.html")]
    done = CliRunner().invoke(main, [*words, "--json"])
    assert json.loads(done.stdout)["bytes"] == (tmp_path / "p.html").stat().st_size
    assert "only a solid has slices" in CliRunner().invoke(main, [*words, "--slice", "z=0"]).stderr


@in_a_browser
def test_a_field_keeps_its_bounds(explored):
    with pytest.warns(nirb.NirbWarning, match="beyond its bounds"):
        model = on(LINE, physics={"u": {"bounds": (50, None)}})
    page = explored(model)
    page.click(-40, 0)
    assert page.probe()[1] == 50
