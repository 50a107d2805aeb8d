"""CalculiX's sets, tables, steps, modes and warnings, on the real program."""

import subprocess
import tempfile

import numpy as np
import pytest

import nirb_core as nirb
from nirb_calculix_adapter import CalculiX
from nirb_calculix_adapter.dat import read_series
from nirb_core.outputs.named import Measured
from nirb_core.protocols.recipes import as_component
from nirb_core.running.store.keys import Inputs

pytestmark = pytest.mark.needs("ccx")
SECTION = [(0, 0), (1, 0), (1, 2), (0, 2)]
MATERIAL = (
    "*MATERIAL,NAME=M\n*ELASTIC\n1000.,0.\n*DENSITY\n1.\n*CONDUCTIVITY\n1.\n*SPECIFIC HEAT\n1.\n"
    "*EXPANSION\n1e-3\n"
)
END = "*NODE FILE\nU\n*END STEP\n"
PULL = "*STEP\n*STATIC\n*CLOAD\nTIP,1,5.\n"
STORE = "*STEP\n*FREQUENCY,STORAGE=YES\n3\n"


def bar(x=0.0, length=3.0):
    """Three bricks along x, with the section 1 x 2, held at one end."""
    points = [(x + length * i / 3, *corner) for i in range(4) for corner in SECTION]
    return (
        "*NODE,NSET=NALL\n"
        + "".join(f"{n},{x:.12g},{y},{z}\n" for n, (x, y, z) in enumerate(points, 1))
        + "*ELEMENT,TYPE=C3D8,ELSET=EALL\n"
        + "".join(f"{10 * i + 10},{str([*range(4 * i + 1, 4 * i + 9)])[1:-1]}\n" for i in range(3))
        + "*NSET,NSET=FIX,GENERATE\n1,4\n*NSET,NSET=TIP\n13,14,\n15,16\n*BOUNDARY\nFIX,1,3\n"
        + f"{MATERIAL}*SOLID SECTION,ELSET=EALL,MATERIAL=M\n"
        + "*INITIAL CONDITIONS,TYPE=TEMPERATURE\nNALL,0.\n"
    )


def sheet(element, section, sets=""):
    """One element on the square [1, 3] x [0, 2], whose edge 2 lies at x = 3."""
    xy = [(1, 0), (3, 0), (3, 2), (1, 2), (2, 0), (3, 1), (2, 2), (1, 1)][
        : 8 if "8" in element else 4
    ]
    return (
        "*NODE,NSET=NALL\n"
        + "".join(f"{n},{x},{y},0\n" for n, (x, y) in enumerate(xy, 1))
        + f"*ELEMENT,TYPE={element},ELSET=EALL\n5,{str([*range(1, len(xy) + 1)])[1:-1]}\n"
        + f"*NSET,NSET=EDGE\n2,3{',6' * (len(xy) > 4)}\n{sets}{MATERIAL}{section}\n"
        + "*BOUNDARY\nNALL,1,2\n"
        + "NALL,3,3\n" * (element[0] == "S")
        + "*STEP\n*STATIC\n"
    )


@pytest.fixture
def deck(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))

    def deck(text, **keys):
        (tmp_path / "bar.inp").write_text(text)
        return CalculiX("bar.inp", study_dir=tmp_path, **keys)

    return deck


@pytest.fixture
def by_hand(deck, tmp_path):
    def by_hand(text):
        deck(text)
        subprocess.run(["ccx", "-i", "bar"], cwd=tmp_path, check=True, capture_output=True)
        return tmp_path / "bar.frd"

    return by_hand


def test_sets_and_surfaces_are_regions(deck, tmp_path):
    (tmp_path / "sets.inp").write_text(
        "*nset, nset = Ends\nfix, Tip\n** a comment\n*NSET,NSET=ENDS\n5\n"
        "*ELSET,ELSET=OUTER,GENERATE\n10,30,20\n*ELSET,ELSET=TIP\n30\n"
        "*SURFACE,NAME=TOP\nOUTER,S5\n20,S5\n*SURFACE,NAME=HELD,TYPE=NODE\nFIX\n"
    )
    mesh = deck(f"{bar()}*INCLUDE,INPUT=sets.inp\n{PULL}{END}").solve({}).mesh
    regions = mesh.regions
    assert mesh.points[regions["ENDS"].points, 0].tolist() == [0] * 4 + [1] + [3] * 4
    assert regions["HELD"] == regions["FIX"] == nirb.Region(points=range(4))
    assert regions["OUTER"] == nirb.Region(cells=[0, 2])
    assert regions["TIP"] == nirb.Region(points=range(12, 16), cells=[2])
    assert mesh.points[regions["TOP"].faces, 2].tolist() == [[2] * 4] * 3


@pytest.mark.parametrize("card", ["*NODE FILE", "*NODE OUTPUT", "*NODE FILE,OUTPUT=2D"])
@pytest.mark.parametrize(
    ("element", "section", "face"),
    [
        ("S4", "*SHELL SECTION,ELSET=EALL,MATERIAL=M\n0.2", "S4"),
        ("CPS8", "*SOLID SECTION,ELSET=EALL,MATERIAL=M\n0.2", "S2"),
        ("CAX4", "*SOLID SECTION,ELSET=EALL,MATERIAL=M", "S2"),
    ],
)
@pytest.mark.filterwarnings("ignore:the deck is axisymmetric")
def test_sets_follow_elements_that_are_expanded(deck, element, section, face, card):
    text = sheet(element, section, f"*SURFACE,NAME=SIDE\n5,{face}\n")
    mesh = deck(f"{text}{card}\nU\n*END STEP\n").solve({}).mesh
    edge = np.flatnonzero(mesh.points[:, 0] > 2.9)
    assert mesh.regions["EDGE"].points.tolist() == edge.tolist()
    (corners,) = mesh.regions["SIDE"].faces
    assert len(set(corners) & set(edge)) == len(corners) == 2 * (mesh.cell_dim - 1)


@pytest.mark.parametrize("card", ["*NODE FILE", "*NODE OUTPUT"])
def test_a_composite_shell_has_a_cell_for_each_layer(deck, card):
    section = "*SHELL SECTION,ELSET=EALL,COMPOSITE\n.1,,M\n.3,,M"
    text = sheet("S8R", section, "*SURFACE,NAME=TOP\nEALL,SPOS\n")
    mesh = deck(f"{text}{card}\nU\n*END STEP\n").solve({}).mesh
    assert mesh.regions["EALL"].cells.tolist() == [0, 1]
    assert mesh.points[mesh.regions["TOP"].faces, 2] == pytest.approx(np.full((1, 4), 0.2))


def test_the_sets_of_another_deck_are_not_taken(by_hand, tmp_path):
    result = by_hand(bar() + PULL + END)
    assert len(nirb.read_result(result).mesh.regions["TIP"].points) == 4
    (tmp_path / "bar.inp").write_text(bar().replace("30,9,", "30,1,"))
    with pytest.warns(nirb.NirbWarning, match="element 30 has other nodes"):
        assert not nirb.read_result(result).mesh.regions


def test_printed_tables_are_series_at_their_own_times(deck):
    sets = "*NSET,NSET=ONE\n16\n*ELSET,ELSET=MID\n20\n*SURFACE,NAME=CUT\n20,S2\n"
    prints = (
        "*NODE PRINT,NSET=FIX,TOTALS=ONLY\nRF\n*NODE PRINT,NSET=ONE\nU\n*NODE PRINT,NSET=TIP\nU\n"
        "*EL PRINT,ELSET=MID,TOTALS=YES\nS,EVOL\n*SECTION PRINT,SURFACE=CUT,NAME=P\nSOF\n"
    )
    steps = f"{PULL}{prints}*END STEP\n*STEP\n*STATIC\n*CLOAD\nTIP,1,15.\n{END}"
    run = deck(bar() + sets + steps).solve({})
    assert run.times.tolist() == [2]
    exact = {"FIX.RF1": -20, "ONE.U1": 0.03, "TIP.U1.14": 0.03, "MID.S11.20.8": 10, "CUT.SOF1": 20}
    for name, value in exact.items():
        assert run.series[name].times.tolist() == [1, 2]
        assert run.series[name].values == pytest.approx([value, 3 * value], rel=1e-4)
    assert run.series["MID.EVOL"].values.tolist() == [2, 2]


def test_fortrans_numbers_are_read_or_left_out():
    text = "".join(
        f" temperatures for set {name} and time  0.1000000E+01\n\n         7 {value}\n\n"
        for name, value in [("A", "-1.250000-100"), ("B", "          NaN"), ("C", "*" * 13)]
    )
    with pytest.warns(nirb.NirbWarning, match="not finite.*B.NT, C.NT"):
        assert read_series(text, "time") == {"A.NT": ([1], [-1.25e-100])}


def test_each_field_of_several_steps_has_its_own_times(deck):
    heat = "*STEP\n*HEAT TRANSFER,DIRECT\n1.,2.\n*DFLUX\nEALL,BF,1.\n*NODE FILE\nNT\n*END STEP\n"
    text = f"{bar()}{heat}*STEP\n*STATIC\n{END}"
    run = deck(text).solve({})
    assert run.times.tolist() == [1, 2, 3]
    assert {name: list(steps) for name, steps in run.steps.items()} == {
        "NDTEMP": [0, 1],
        "DISP": [2],
    }
    assert run["NDTEMP"][:, 0] == pytest.approx([1, 2, 2])
    assert run["DISP"][2, -1, 0] == pytest.approx(6e-3, rel=0.05)
    assert deck(text, fields=["DISP"]).solve({}).times.tolist() == [3]


def test_buckling_modes_have_the_numbers_of_their_factors(deck):
    step = "*STEP\n*BUCKLE\n2\n*CLOAD\nTIP,1,-1.\n*NODE PRINT,NSET=TIP\nU\n"
    run = deck(bar(length=6) + step + END).solve({})
    assert run.times.tolist() == run.series["buckling"].times.tolist() == [1, 2]
    for axis in 1, 2:
        printed = run.series[f"TIP.U{axis + 1}.16"].values
        assert run["DISP"][:, 15, axis] == pytest.approx(printed, abs=1e-5)
        assert abs(printed[axis - 1]) > 0.01  # it bends first across its thinner side


def test_a_sweep_shares_no_axis_with_times(deck):
    sweep = "*STEP\n*STEADY STATE DYNAMICS\n0.1,0.2,2\n*CLOAD\nTIP,2,1.\n*NODE PRINT,NSET=TIP\nU\n"
    run = deck(f"{bar()}{STORE}*END STEP\n{sweep}{END}").solve({})
    assert (run.times.tolist(), [*run.fields]) == ([0.1, 0.2], ["DISP", "DISPI"])
    assert run.series["TIP.U2.16"].values == pytest.approx(run["DISP"][:, 15, 1], rel=1e-5)
    assert run.series["TIP.U2.16.imag"].times.tolist() == [0.1, 0.2]
    assert len(run.series["frequency"].values) == 3
    with pytest.warns(nirb.NirbWarning, match="left out the frequency sweep and the eigenmodes"):
        assert deck(bar() + PULL + END + STORE + END + sweep + END).solve({}).times.tolist() == [1]


def test_complex_modes_are_numbered(deck):
    spin = "*STEP\n*STATIC\n*DLOAD\nEALL,CENTRIF,1.,0,0,0,1,0,0\n*END STEP\n"
    steps = f"{STORE}*END STEP\n*STEP\n*COMPLEX FREQUENCY,CORIOLIS\n3\n{END}"
    run = deck(bar() + spin + steps.replace("*STEP", "*STEP,PERTURBATION")).solve({})
    assert run.times.tolist() == [1, 2, 3]
    assert run.series["complex_frequency"].values == pytest.approx(
        run.series["frequency"].values, rel=0.1
    )


def test_an_earlier_jobs_modes_are_an_input_only_where_they_are_read(deck, by_hand, tmp_path):
    by_hand(bar() + STORE + END)
    step = f"*STEP\n*MODAL DYNAMIC\n0.1,0.3\n*CLOAD\nTIP,2,@{{f}}\n{END}"
    assert deck(f"{bar()}{STORE}*END STEP\n{step}").inputs() == [tmp_path / "bar.inp"]
    solver = deck(bar() + step)
    assert tmp_path / "bar.eig" in solver.inputs()
    assert solver.solve({"f": 2})["DISP"] == pytest.approx(
        2 * solver.solve({"f": 1})["DISP"], abs=1e-6
    )
    with pytest.warns(nirb.NirbWarning, match="ELASTIC cannot change the eigenmodes"):
        deck(bar().replace("1000.", "@{f}") + step).solve({"f": 2})


def test_a_thin_body_far_from_the_origin_keeps_its_volume(deck, by_hand):
    text = bar(12000.03, 0.75) + PULL + END
    mesh = deck(text).solve({}).mesh
    assert nirb.inner_products(mesh, "point").mass.sum() == pytest.approx(1.5, rel=1e-9)
    with pytest.warns(nirb.NirbWarning, match="rounded to six digits"):
        nirb.read_result(by_hand(text))


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        (f"{PULL}*DLAOD\nEALL,GRAV,1.,0,1,0\n{END}", r"cannot be interpreted.*\*DLAOD"),
        (f"{PULL}*CLOAD,AMPLITUD=A\nTIP,2,1.\n{END}", "not recognized: AMPLITUD"),
        (f"{PULL}{END}*STEP\n*STATIC\n", r"last step of bar.inp lacks \*END STEP"),
    ],
)
def test_what_calculix_skips_is_reported(deck, steps, message):
    with pytest.warns(nirb.NirbWarning, match=message):
        deck(bar() + steps).solve({})


def test_a_fluids_result_without_fields_is_not_called_damaged(by_hand):
    result = by_hand(bar() + PULL + END)
    whole = result.read_text()
    # The writer for fluids leaves the counts of nodes and of elements blank.
    head = [f"{x[:6]}{'1':>68}" if x[4:6] in ("2C", "3C") else x for x in whole.splitlines()]
    result.write_text("\n".join(head))
    assert nirb.read_result(result).mesh.n_cells == 3
    result.write_text("\n".join(head).partition("    1PSTEP")[0] + " 9999\n")
    with pytest.raises(nirb.InputError, match="holds no results"):
        nirb.read_result(result)


def test_a_load_is_an_amplitude(deck):
    load = nirb.Signal([0, 1, 1.5, 4], [0, -1.2345678901234567e-5, 3, 1])
    step = "*STEP\n*STATIC,DIRECT\n0.5,@{f:duration}\n*CLOAD,AMPLITUDE=A\nTIP,1,1.\n"
    text = f"{bar()}*AMPLITUDE,NAME=A\n@{{f}}\n{step.replace('*STEP', '*STEP,NLGEOM')}{END}"
    run = deck(text).solve({"f": load})
    assert run.times == pytest.approx(np.arange(1, 9) / 2)
    assert run["DISP"][:, -1, 0] == pytest.approx(0.006 * load(run.times), rel=0.02)
    with pytest.raises(nirb.InputError, match="must stand alone on the line after"):
        deck(bar() + PULL.replace("5.", "@{f}") + END).solve({"f": load})


@pytest.mark.parametrize(("metal", "modulus"), [("soft", 10), ("hard", 500)])
def test_choices_name_sets_and_files(deck, tmp_path, metal, modulus):
    (tmp_path / "soft.inp").write_text("10.,0.")
    (tmp_path / "hard.inp").write_text("@{E},0.")
    text = bar().replace("1000.,0.", "*INCLUDE,INPUT=@{metal}.inp")
    solver = deck(text + PULL.replace("TIP,1", "@{where},@{axis}") + END)
    assert [path.stem for path in solver.inputs()] == ["bar", "hard", "soft"]
    run = solver.solve({"metal": metal, "E": 500, "where": "Tip", "axis": 1})
    assert run["DISP"][0, -1, 0] == pytest.approx(30 / modulus)


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_warning_comes_once_from_workers_and_again_from_the_store(deck, tmp_path, jobs):
    solver = deck(f"{bar()}{PULL.replace('5.', '@{f}')}*DLAOD\n{END}")
    for _ in range(2):
        with pytest.warns(nirb.NirbWarning) as caught:
            nirb.train(solver, solver, nirb.grid({"f": [1, 2, 3]}), store=tmp_path / "s", jobs=jobs)
        assert 1 <= sum("DLAOD" in str(warning.message) for warning in caught) <= 2  # one a level


@pytest.mark.parametrize(
    ("text", "revision"),
    [
        (bar() + PULL + END + PULL + END + PULL + "*END STEP", 0),
        (bar() + PULL + END + PULL + END.replace("U", "U,RF"), 1),
        (bar() + "*STEP\n*BUCKLE\n2\n" + END, 1),
        (bar(12000.03, 0.75) + PULL + END, 1),
    ],
    ids=["same fields", "other fields", "buckling", "rounded"],
)
def test_a_key_changes_only_where_earlier_releases_read_otherwise(
    deck, monkeypatch, text, revision
):
    solver = as_component("fine", deck(text))
    key = Inputs(solver).key
    monkeypatch.delattr(CalculiX, "results_revision")
    assert (key != Inputs(solver).key) == revision


@pytest.mark.parametrize(
    ("kind", "faces", "corners"),
    [
        ("C3D4", 4, [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]),
        ("C3D6", 5, [(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (0, 1)]]),
        ("C3D8", 6, [(x, y, z) for z in (0, 1) for x, y in SECTION]),
    ],
)
def test_a_surfaces_normal_leaves_its_element(deck, kind, faces, corners):
    text = (
        "*NODE,NSET=NALL\n"
        + "".join(f"{n},{x},{y},{z}\n" for n, (x, y, z) in enumerate(corners, 1))
        + f"*ELEMENT,TYPE={kind},ELSET=EALL\n1,{str([*range(1, len(corners) + 1)])[1:-1]}\n"
        + "".join(f"*SURFACE,NAME=F{n}\n1,S{n}\n" for n in range(1, faces + 1))
        + f"{MATERIAL}*SOLID SECTION,ELSET=EALL,MATERIAL=M\n*BOUNDARY\nNALL,1,3\n*STEP\n*STATIC\n"
    )
    mesh = deck(text + END).solve({}).mesh
    for n in range(1, faces + 1):
        a, b, c, *_ = mesh.points[mesh.regions[f"F{n}"].faces[0]]
        assert np.cross(b - a, c - a) @ (a - mesh.points.mean(axis=0)) > 0


@pytest.mark.parametrize("face", ["20,S2", "30,S1"])
def test_the_flux_through_an_inner_surface_is_the_printed_force(deck, face):
    step = f"{PULL}*SECTION PRINT,SURFACE=CUT,NAME=P\nSOF\n*EL FILE\nS\n{END}"
    run = deck(f"{bar()}*SURFACE,NAME=CUT\n{face}\n{step}").solve({})
    force = Measured.of({"f": "flux(STRESS, CUT)[0]"}, run, {}, None)["f"].values
    assert force.ravel() == pytest.approx(run.series["CUT.SOF1"].values, rel=1e-4)


@pytest.mark.parametrize("printed", ["\nU", ""])
def test_a_table_after_the_modes_belongs_to_its_own_step(deck, printed):
    static = f"{PULL}*NODE PRINT,NSET=FIX,TOTALS=ONLY\nRF\n{END}"
    modes = f"*STEP\n*FREQUENCY\n2\n*NODE PRINT,NSET=TIP{printed}\n*NODE FILE\n*END STEP\n"
    text = bar() + static + modes + static.replace("5.", "10.")
    series = deck(text).solve({}).series
    assert np.array(series["FIX.RF1"]) == pytest.approx(np.array([[1, 2], [-20, -40]]))
    assert "TIP.U1.16" not in series
    single = deck(text.replace("FREQUENCY\n2", "FREQUENCY\n1"))
    if printed:
        with pytest.warns(nirb.NirbWarning, match="may belong to the only mode"):
            single.solve({})
    else:
        assert single.solve({}).series["FIX.RF1"].values == pytest.approx([-20, -40])


def test_an_axisymmetric_deck_is_reported(deck):
    with pytest.warns(nirb.NirbWarning, match="axisymmetric") as caught:
        deck(sheet("CAX4", "*SOLID SECTION,ELSET=EALL,MATERIAL=M") + END).solve({})
    assert len(caught) == 1
