import shutil

import pytest
from running.toy import exact

from nirb_core import Command, InputError, NirbWarning, write_result
from nirb_core.protocols.recipes import create
from nirb_core.running.inputs import gather, rebuild
from nirb_core.running.store.keys import Inputs


@pytest.fixture
def solver(tmp_path):
    (study := tmp_path / "project/study").mkdir(parents=True)
    (study / "go").write_text('#!/bin/sh\ncp "$1" u.npz\n')
    (study / "go").chmod(0o755)
    write_result(study.parent / "ready.npz", exact(2))
    (fixed := tmp_path / "fixed.txt").touch()
    run = ["{study_dir}/go", "{study_dir}/../ready.npz", str(fixed), "{a}"]
    return create("coarse", "command", {"run": run, "results": "u.npz"}, study)


def test_a_solver_is_rebuilt_where_its_files_are_or_else_from_their_copies(solver, tmp_path):
    files, home = gather(solver), solver.value.study_dir
    assert sorted(files) == ["../ready.npz", "go"]
    moved = shutil.copytree(home.parent, tmp_path / "far/away") / "study"
    assert rebuild(solver.recipe, files, [tmp_path]).value.study_dir == home
    assert rebuild(solver.recipe, files, [moved]).value.study_dir == moved
    assert Inputs(rebuild(solver.recipe, files, [moved])).key == Inputs(solver).key
    (home / "go").write_text("#!/bin/sh\nexit 1\n")
    copy = rebuild(solver.recipe, files).value
    assert not copy.study_dir.is_relative_to(tmp_path)
    assert (copy.solve({"a": 1})["u"] == exact(2)["u"]).all()


@pytest.mark.parametrize("name", ["", "..", "a/../../b", "a//b", "a\0", "../" * 99 + "a", "{}/a"])
def test_a_name_that_is_not_plain_is_refused(solver, tmp_path, name):
    with pytest.raises(InputError, match="cannot be the name"):
        rebuild(solver.recipe, {name.format(tmp_path): b"x"})


def test_a_name_that_climbs_stays_in_the_temporary_folder(solver):
    folder = rebuild(solver.recipe, {"../../x": b"1"}).value.study_dir
    assert folder.parents[1].name.startswith("nirb-inputs-")
    assert (folder.parents[1] / "x").read_bytes() == b"1"


def test_empty_folders_travel_and_litter_does_not(tmp_path):
    (case := tmp_path / "study/case").joinpath("out/deep").mkdir(parents=True)
    write_result(case / "ready.npz", exact(2))
    run = [["cp", "ready.npz", "out/deep/u.npz"], ["true", "{a}"]]
    options = {"run": run, "results": "out/deep/u.npz", "template": "case"}
    solver = create("coarse", "command", options, case.parent)
    key = Inputs(solver).key
    for name in ".DS_Store", ".run.py.swp", "run.py~":
        (case / name).touch()
    assert Inputs(solver).key == key
    files = gather(solver)
    assert [name for name in files if name[-1] != "/"] == ["case/ready.npz"]
    shutil.rmtree(case / "out")
    assert (rebuild(solver.recipe, files).value.solve({"a": 1})["u"] == exact(2)["u"]).all()


def test_a_folder_that_an_argument_names_must_be_declared(tmp_path):
    (tmp_path / "data").mkdir()
    (table := tmp_path / "data/k.txt").touch()
    run = ["solve", "--in={study_dir}/data", "{study_dir}"]
    with pytest.warns(NirbWarning, match="the folder 'data'.* depends"):
        Command(run, "u.npz", study_dir=tmp_path).inputs()
    assert Command(run, "u.npz", depends=["data"], study_dir=tmp_path).inputs() == [table]
