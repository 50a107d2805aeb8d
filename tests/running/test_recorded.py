"""Runs made elsewhere: `use = "files"`."""

import math

import numpy as np
import pytest
from running.toy import assert_exact, design, exact, run

from nirb_core import InputError, train, write_result
from nirb_core.protocols.recipes import create
from nirb_core.running.runner import Runner
from nirb_core.running.store.folder import RunStore


def recorded(study, text, kind="fine", **options):
    (study / "tables").mkdir(exist_ok=True)
    (study / f"tables/{kind}.csv").write_text(text)
    return create(kind, "files", {"table": f"tables/{kind}.csv", **options}, study)


@pytest.fixture
def study(tmp_path):
    folder = tmp_path / "étude [1]"
    for a in 1, 2:
        write_result(folder / f"tables/run {a}/u.pvd", exact(a))
    return folder


def test_rows_are_the_design_and_their_runs_stay_out_of_the_store(study):
    solver = recorded(study, "A;path;note\n2,0;run 2\\u.pvd;x\n1;run 1/*.pvd;y\n")
    with Runner(study / "store") as runner:
        runs = run(runner, solver, solver.value.points(["a"]))
        (study / "tables/run 2/u.pvd").unlink()  # each is parsed once
        assert_exact(runs, [2, 1])
    assert all(map(math.isnan, runs.seconds))
    assert RunStore(study / "store").entries() == []


def test_accents_match_in_either_unicode_form(study):
    write_result(study / "tables/\u00e9.npz", exact(3))
    solver = recorded(study, "a,path\n3,e\u0301.npz\n")
    np.testing.assert_array_equal(solver.value.solve({"a": 3})["u"], exact(3)["u"])


def test_a_row_matches_to_nine_digits(study):
    solver = recorded(study, "a,path\n1e-12,run 1/u.pvd\n2e-12,run 2/u.pvd\n", fields={"T": "u"})
    np.testing.assert_array_equal(solver.value.solve({"a": 2.0000000001e-12})["T"], exact(2)["u"])
    with pytest.raises(InputError, match=r"no row for a=2e-12.*line 3: a=2e-12"):
        solver.value.solve({"a": 2.000001e-12})
    recorded(study, "a,path\n7,run 1/u.pvd\n")
    assert solver.value.points(["a"]) == design(7)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,run 1/u.pvd\n\n1.0,run 2/u.pvd", "lines 2 and 4 have the same parameters"),
        ("1,run 1/u.pvd\n2,./run 1/u.pvd", "lines 2 and 3 have the same path"),
        ("1,a.npz\n2,run 2/u.pvd\n3,run 3/*.vtu", r"line 2: a.npz; line 4: run 3/\*.vtu"),
    ],
)
def test_a_bad_row_is_named_by_its_line(study, rows, message):
    with pytest.raises(InputError, match=message):
        recorded(study, f"a,path\n{rows}\n").value.points(["a"])


def test_an_unreadable_result_fails_alone_with_its_line(study):
    (study / "tables/run 1/u.pvd").write_text("<VTKFile")
    solver = recorded(study, "a,path\n1,run 1/u.pvd\n2,run 2/u.pvd\n")
    with Runner() as runner:
        runs = run(runner, solver, design(1, 2))
        assert_exact(runs, [2])
    assert "fine.csv, line 2" in runs.failures[0][1]


def test_training_from_files_gives_the_model_of_the_solvers_that_wrote_them(study):
    values, tables = np.linspace(1, 3, 8).tolist(), {}
    for kind, n in ("fine", 32), ("coarse", 8):
        for a in values:
            write_result(study / f"{kind}/{a}.npz", exact(a, n))
        rows = "".join(f"{a},../{kind}/{a}.npz\n" for a in values)
        tables[kind] = recorded(study, f"a,path\n{rows}", kind).value
    from_files = train(tables["fine"], tables["coarse"], tables["fine"].points(["a"]))
    direct = train(lambda mu: exact(mu["a"], 32), lambda mu: exact(mu["a"]), design(*values))
    found = from_files.predict({"a": 2}, coarse_result=exact(2)).trajectory()["u"]
    np.testing.assert_allclose(found, direct.predict({"a": 2}).trajectory()["u"], atol=1e-12)
    np.testing.assert_allclose(found, exact(2, 32)["u"], atol=1e-3)
