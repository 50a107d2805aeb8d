"""What a FreeFem++ run holds besides its fields, and what its log says."""

import tempfile

import numpy as np
import pytest

import nirb_core as nirb
from nirb_freefem_adapter import FreeFem

pytestmark = pytest.mark.needs("FreeFem++")
SPACE = "mesh Th = square(4, 4); fespace Vh(Th, P1); Vh u, v;\n"
MATRIX = (
    SPACE + "varf a(u, v) = int2d(Th)(dx(u)*dx(v) + dy(u)*dy(v) + u*v) + int2d(Th)(x*v);\n"
    "matrix A = a(Vh, Vh); real[int] b = a(0, Vh);\n"
    "func real[int] op(real[int] & w) { real[int] r = A*w; return r; }\n"
)


@pytest.fixture
def solve(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))

    def solve(text, mu=(), record=(), **options):
        (tmp_path / "a.edp").write_text(text)
        if "results" not in options:
            options["record"] = {"fields": ["u"], **dict(record)}
        return FreeFem("a.edp", **options, study_dir=tmp_path).solve(dict(mu))

    return solve


def corners(run, name):
    return run.mesh.points[run.mesh.regions[name].faces]


@pytest.mark.parametrize("element", ["P1", "P2"])
@pytest.mark.parametrize(
    ("mesh", "label", "axis", "count"),
    [
        ("mesh Th = square(3, 2)", "2", 0, 2),
        ("mesh3 Th = cube(1, 2, 1)", "6", 2, 4),
        ("meshS Th = square3(3, 2)", "3", 1, 3),
        ("meshL Th = segment(3)", "2", 0, 1),
    ],
)
def test_a_label_is_a_region_of_faces(solve, mesh, label, axis, count, element):
    run = solve(f'load "msh3" {mesh}; fespace Vh(Th, {element}); Vh u = x;')
    assert corners(run, label)[..., axis] == pytest.approx(np.ones((count, run.mesh.cell_dim)))
    assert len(run.mesh.regions["0"].cells) == run.mesh.n_cells


def test_labels_and_regions_have_the_scripts_names(solve):
    run = solve("""int wall = 7, unused = 3;
        border floor1(t = 0, 1) { x = t; y = 0; }
        border floor2(t = 1, 2) { x = t; y = 0; label = wall; }
        border outlet(t = 0, 1) { x = 2; y = t; label = 9; }
        border roof2(t = 2, 1) { x = t; y = 1; label = wall; }
        border roof1(t = 1, 0) { x = t; y = 1; label = wall; }
        border inlet(t = 1, 0) { x = 0; y = t; }
        border cut(t = 0, 1) { x = 1; y = t; label = 20; }
        mesh Th = buildmesh(floor1(2) + floor2(2) + outlet(2) + roof2(2) + roof1(2) + inlet(2)
                            + cut(3));
        int left = Th(0.5, 0.5).region, right = Th(1.5, 0.5).region;
        fespace Vh(Th, P1); Vh u = x;""")
    names = {name for name in run.mesh.regions if not name.isdigit()}
    assert names == {"floor1", "wall", "outlet", "inlet", "cut", "left", "right"}
    for name, x, count in ("inlet", 0, 2), ("cut", 1, 3), ("outlet", 2, 2), ("9", 2, 2):
        assert corners(run, name)[..., 0] == pytest.approx(np.full((count, 2), x))
    assert len(corners(run, "wall")) == 6
    assert run.mesh.regions["1"] == run.mesh.regions["floor1"]
    x = run.mesh.points[run.mesh.cells["triangle"], 0].mean(axis=1)
    assert run.mesh.regions["right"].cells.tolist() == np.flatnonzero(x > 1).tolist()


def test_a_number_that_marks_both_faces_and_cells_stands_for_the_faces(solve):
    regions = solve(SPACE.replace("4, 4", "4, 4, region = 2")).mesh.regions
    assert (len(regions["2"].faces), regions["2"].cells, len(regions["region2"].cells)) == (
        4,
        None,
        32,
    )


@pytest.mark.parametrize("change", ["", "Th = adaptmesh(Th, 0.5/t, IsMetric=1);"])
def test_record_saves_series_with_the_steps_that_count(solve, change):
    loop = f"real t; while (true) {{ if (t > 2.5) break; t += 1; {change} u = t*x; }}"
    run = solve(SPACE + loop, record={"time": "t", "series": {"mean u": "int2d(Th)(u)"}})
    assert np.array(run.series["mean u"]) == pytest.approx(np.array([[1, 2, 3], [0.5, 1, 1.5]]))


def test_a_script_writes_series_at_their_own_times(solve):
    run = solve(
        SPACE + 'include "nirb.idp" nirbOpen("u.ffbin", Th) nirbSeries("s", 0, 1)\n'
        'nirbStep(1) nirbField("u", u) for (int n = 1; n < 3; n++) nirbSeries("s", n/4., 2*n)\n'
        "nirbClose",
        results="u.ffbin",
    )
    assert np.array(run.series["s"]).tolist() == [[0, 0.25, 0.5], [1, 2, 4]]
    assert corners(run, "4")[..., 0].max() == 0


@pytest.mark.parametrize(
    "move",
    [
        "Th = movemesh(Th, [3*x, y]);",
        "mesh moved = movemesh(Th, [3*x, y]); Th = moved;",
        "Th = square(2, 2, [3*x, y]);",
    ],
)
def test_a_function_is_saved_on_the_mesh_where_it_was_computed(solve, move):
    run = solve(SPACE + f"u = x*y; {move}")
    assert run.mesh.n_points == 25
    assert run["u"][0] == pytest.approx(run.mesh.points.prod(axis=1))


def test_fields_from_before_and_after_a_move_keep_their_values_at_the_nodes(solve):
    text = SPACE + "v = x; Th = movemesh(Th, [3*x, y]); u = x;"
    run = solve(text, record={"fields": ["u", "v"]})
    assert run["u"] == pytest.approx(3 * run["v"])
    with pytest.warns(nirb.NirbWarning, match="outside the mesh of its functions"):
        solve(text, record={"fields": {"w": "u + v"}})


@pytest.mark.parametrize("verbosity", ["", "verbosity = 0;"])
@pytest.mark.parametrize("name", ["LinearGMRES", "LinearCG"])
def test_an_iteration_that_does_not_converge_is_reported(solve, name, verbosity):
    text = f"{verbosity} {MATRIX} macro run(n) {name}(op, u[], b, nbiter = n, eps = 1e-8) //\n"
    assert solve(text + "run(200);")["u"].mean() == pytest.approx(0.5, abs=0.01)
    with pytest.warns(nirb.NirbWarning, match="did not converge"):
        solve(text + "run(2);")


def test_a_condition_on_no_label_is_reported(solve):
    with pytest.warns(nirb.NirbWarning, match="names no label of the mesh"):
        solve(SPACE + "solve p(u, v) = int2d(Th)(u*v) - int2d(Th)(v) + on(7, u = 0);")


@pytest.mark.parametrize(
    ("head", "options"),
    [
        ('include "getARGV.idp" nirbLoad(power, getARGV("-power", ""))', {}),
        ('string file = "a"; nirbLoad(power, file)', {"set": {"file": "{power}"}}),
        ("nirbLoad(power, FILE)", {"replace": {"FILE": "{power}"}}),
    ],
)
def test_a_load_arrives_as_a_file_and_a_function(solve, head, options):
    load = nirb.Signal([0.5, 1, 1.25, 2], [1, 4, -1 / 3, 2])
    run = solve(
        f'include "nirb.idp" {head} real stop = 1;\n{SPACE}'
        "for (real t = 0; t < stop + 0.5; t += 0.125) u = power(t);",
        {"power": load},
        {"time": "t"},
        **options | {"set": {"stop": "{power:duration}", **options.get("set", {})}},
    )
    assert run.times[-1] == 2.375
    assert run["u"][:, 0] == pytest.approx(load(run.times), abs=1e-14)


@pytest.mark.parametrize("value", [nirb.Signal([0, 1], [0, 1]), "steel"])
def test_a_flag_that_is_read_as_a_number_takes_no_load_or_text(solve, value):
    with pytest.raises(nirb.InputError, match="reads -k as a number"):
        solve(f'include "getARGV.idp" real k = getARGV("-k", 1.5); {SPACE}', {"k": value})


def test_choices_and_integers_arrive_as_text_as_code_and_as_files(solve, tmp_path):
    (tmp_path / "copper.idp").write_text("real k = 400;")
    text = (
        'include "getARGV.idp" include "steel.idp"\nstring a = getARGV("-a", ""), b; int n;\n'
        'mesh Th = square(n, n); fespace Vh(Th, P1); Vh u = k/n + (a == "x y") + b.length;'
    )
    mu = {"a": "x y", "b": '"; //', "n": 3, "element": "P2", "metal": "copper"}
    replace = {"steel.idp": "{metal}.idp", "P1": "{element}"}
    run = solve(text, mu, set={"b": "{b}", "n": "{n}"}, replace=replace)
    assert run["u"] == pytest.approx(np.full((1, 49), 400 / 3 + 1 + 5))


def test_stored_runs_are_outdated_only_by_a_move_that_a_function_does_not_follow(tmp_path):
    move = "Th = movemesh(Th, [3*x, y]);"
    for text, revision in (f"{move} u = x;", 0), (f"u = x; {move}", 1), (f"{move} u[] = 1;", 1):
        (tmp_path / "a.edp").write_text(SPACE + text)
        assert FreeFem(tmp_path / "a.edp", record={"fields": ["u"]}).results_revision == revision


MOVE = "Th = movemesh(Th, [1.5*x, y]);"
PROJECT = (
    "varf p(u, v) = int2d(Th)(u*v) + int2d(Th)(x*v); matrix A = p(Vh, Vh);"
    "real[int] b = p(0, Vh); u[] = A^-1*b;"
)


def in_loop(body):
    return f"{SPACE} u = 0; for (int t = 1; t < 4; t++) {{ {body} }}"


@pytest.mark.parametrize(
    ("body", "record", "first"),
    [
        (MOVE + PROJECT, {}, 1),
        (PROJECT + MOVE, {"after": "A^-1*b"}, 0),
        ("u = 0;" + PROJECT + MOVE, {}, 0),
        (MOVE + "Vh w = x; for (int i = 0; i < Vh.ndof; i++) u[][i] = w[][i];", {}, 1),
        (f"fespace Wh(Th, [P1, P1]); Wh [w, u] = [0, 0]; {MOVE} Wh [c, d] = [y, x]; w[] = c[];",
         {}, 1),
    ],
)  # fmt: skip
def test_an_array_is_saved_on_the_mesh_where_it_was_written(solve, body, record, first):
    run = solve(in_loop(body), record={"time": "t", **record})
    for n in range(3):
        x = run.mesh_at(n).points[:, 0]
        assert x.max() == pytest.approx(1.5 ** (first + n))
        assert run["u"][n] == pytest.approx(x)


@pytest.mark.parametrize(("body", "field"), [(PROJECT + MOVE, "u"), (MOVE + PROJECT, "dx(u)")])
def test_a_function_that_stays_on_an_earlier_mesh_is_reported(solve, body, field):
    with pytest.warns(nirb.NirbWarning, match="stays on an earlier mesh"):
        solve(in_loop(body), record={"time": "t", "fields": {"w": field}})
