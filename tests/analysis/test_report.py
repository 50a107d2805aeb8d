import base64
import re
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
from waves import COARSE, FINE, POINTS, exact, with_fields

import nirb_core as nirb
from nirb_core.model.model import predictor_of
from nirb_heat_p1 import CoarseHeat, Heat


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_stands_alone_and_names_stay_text(tmp_path):
    name = r"<script>$\broken$&"
    fields = {name: lambda u, mu: np.stack([u, u], axis=2), "zero": lambda u, mu: 0 * u}
    model = nirb.train(with_fields(FINE, **fields), with_fields(COARSE, **fields), POINTS)
    nirb.report(model, tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert "script" not in page.tags
    assert name in page.text
    assert f"{model.verdict.worst.h1:.1e}" in page.text
    pictures = [base64.b64decode(s.removeprefix("data:image/png;base64,")) for s in page.sources]
    assert [picture[1:4] for picture in pictures] == [b"PNG"] * 4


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
