import re
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
from click.testing import CliRunner
from waves import COARSE, FINE, POINTS, exact, with_fields

import nirb_core as nirb
from nirb_core.cli.main import main
from nirb_core.model.model import predictor_of
from nirb_heat_p1 import CoarseHeat, Heat


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text, self.rows = set(), [], "", []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.rows += [[]] * (tag == "tr")
        self.sources += [value for key, value in attributes if key.endswith(("src", "href"))]

    def handle_data(self, data):
        self.text += data
        if self.lasttag in ("th", "td") and data.strip():
            self.rows[-1].append(data)

    def row(self, first):
        return next(cells for name, *cells in self.rows if name == first)


def test_the_page_stands_alone_and_names_stay_text(tmp_path):
    name = r"<script>$\broken$&"
    fields = {name: lambda u, mu: np.stack([u, u], axis=2), "zero": lambda u, mu: 0 * u}
    model = nirb.train(with_fields(FINE, **fields), with_fields(COARSE, **fields), POINTS)
    nirb.report(model, tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert "script" not in page.tags
    assert name in page.text
    assert f"{model.verdict.worst.h1:.1e}" in page.text
    assert {source[:5] for source in page.sources if source[0] != "#"} == {"data:"}


def test_the_medians_agree_or_differ_in_plain_words(two_grid, tmp_path):
    for model in two_grid, nirb.train(FINE, None, POINTS[:8], method="parameters"):
        nirb.report(model, tmp_path / "waves.html")
        page, typical = Page(tmp_path / "waves.html"), [f"{e:.1e}" for e in model.verdict.median]
        assert "A reduced model of u from the solver Waves, for a, b" in page.text
        assert "error is {} in values and {} in gradients".format(*typical) in page.text
        assert page.row("model, typical") == typical
        if model is two_grid:
            assert page.row("median")[-2:] == typical
            assert not re.search("two-grid|rectified", page.text)
        else:
            assert page.row("median") == page.row("model, median of the runs left out") != typical
            assert "It differs from the median" in page.text
            assert "coarse solver" not in page.text


def test_a_distilled_model_says_whose_figures_it_shows(fast, tmp_path):
    fast.save(tmp_path / "fast.nirb")
    words = ["report", str(tmp_path / "fast.nirb"), "-o"]
    refusal = CliRunner().invoke(main, [*words, str(tmp_path / "r.pdf")]).stderr
    assert "the page is HTML, not .pdf" in refusal
    assert not (tmp_path / "r.pdf").exists()
    CliRunner().invoke(main, [*words, str(tmp_path / "r.html")])
    page = Page(tmp_path / "r.html")
    assert "fast.nirb" in page.text
    assert "Fields, before distillation" in page.text
    assert page.row("model, typical (estimate)")[1] == f"{fast.verdict.median.h1:.1e}"
    assert page.row("run") == ["a", "b", "coarse solver l2", "coarse solver h1"]
    assert "before distillation" in nirb.figures(fast)["fields"].axes[2].get_title()


def test_a_model_without_a_basis_and_with_outputs_and_a_choice(tmp_path):
    def solver(waves):
        return lambda mu: waves.solve({"a": mu["a"], "b": {"$x": 0.2, "y": 0.4}[mu["kind"]]})

    points = nirb.sobol({"a": (1, 2), "kind": nirb.Choice(["$x", "y"])}, 6)
    outputs = {"top": "peak(max(u))"}
    model = nirb.train(solver(FINE), solver(COARSE), points, method="coarse", outputs=outputs)
    nirb.report(model, tmp_path / "report.html")
    median = model.verdict.outputs["top"].median
    assert Page(tmp_path / "report.html").row("top")[::2] == [f"{median:.1e}", outputs["top"]]
    true = nirb.figures(model)["outputs"].axes[0].lines[1].get_xdata()
    assert true == pytest.approx([solver(FINE)(mu)["u"].max() for mu in points])


def test_the_page_gives_the_bands_of_a_typical_prediction(two_grid, tmp_path):
    nirb.report(two_grid, tmp_path / "report.html")
    shown = float(re.search(r"u95%± (\S+?)±", Page(tmp_path / "report.html").text)[1])
    widths = []
    for prediction in two_grid.predict_many(nirb.sobol(two_grid.space, 8, seed=2)):
        low, high = prediction.band("u")
        widths.append(np.mean(high - low) / np.sqrt(np.mean((high + low) ** 2, axis=1)).max())
    assert 1 / 4 < shown / np.median(widths) < 4


def test_the_fine_panel_shows_the_fine_field_the_right_way_up():
    model = nirb.train(FINE, COARSE, POINTS)
    k, n = predictor_of(model).data.record.sample_at
    image = nirb.figures(model)["fields"].axes[0].images[0].get_array()
    expected = exact(model.points[k], model.times[n : n + 1], [[1, 0], [0, 1]])[0]
    assert [image[0, -1], image[-1, 0]] == pytest.approx(expected, abs=0.02)


def test_a_stationary_model_in_three_dimensions_has_its_plots():
    options = {"dim": 3, "scheme": "stationary"}
    model = nirb.train(Heat(5, **options), CoarseHeat(3, **options), [{"mu": 1}, {"mu": 2}])
    plots = nirb.figures(model)
    assert list(plots) == ["decay", "leave_one_out", "fields"]
    assert "at z =" in plots["fields"].axes[0].get_ylabel()


def test_curves_in_one_dimension_share_their_scale():
    def solver(cells, height):
        x = np.linspace(0, 1, cells + 1)
        mesh = nirb.Mesh(x, {"line": [[n, n + 1] for n in range(cells)]})
        return lambda mu: nirb.Trajectory(mesh, [0], {"u": [height * np.sin(mu["a"] * x)]})

    model = nirb.train(solver(20, 1), solver(4, 3), POINTS[:4])
    fine, coarse = nirb.figures(model)["fields"].axes[:2]
    assert fine.get_ylim() == coarse.get_ylim()
    assert fine.get_ylim()[1] > coarse.lines[0].get_ydata().max() > 2


def test_the_missing_extra_is_named(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(nirb.NirbError, match=r"\[plot\]"):
        nirb.report(nirb.train(FINE, COARSE, POINTS[:3]), tmp_path / "report.html")


def test_the_error_is_plotted_against_the_number_of_runs(two_grid, fast):
    curve, h1 = two_grid.verdict.curve, nirb.figures(two_grid)["curve"].axes[0].lines[1]
    assert h1.get_xydata().tolist() == [[runs, errors.h1] for runs, errors in curve.items()]
    assert "curve" not in nirb.figures(fast)
