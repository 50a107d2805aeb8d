"""What dictionaries mean, against OpenFOAM's own reading of them, and what `set` does to them."""

import os
import shutil
from pathlib import Path

import pytest
from foam_cases import CONTROL, DT, FIELD, STEPS, put, rod

import nirb_core as nirb
from nirb_core.model.fields import FieldLayout
from nirb_core.model.storage.migrations import with_tensor_order
from nirb_core.protocols.recipes import Recipe
from nirb_core.running.store.migrations import is_outdated
from nirb_openfoam_adapter import OpenFoam
from nirb_openfoam_adapter.edits import with_entry
from nirb_openfoam_adapter.installation import expanded

ASCII = Path(__file__).parent / "results/foam_ascii"
PLAIN = {
    "a macro has the value that it had then": "a 345; internalField uniform $a; a 1;",
    "merged entries": "b { internalField uniform 345; } internalField uniform 1; $b;",
    "scopes": "a 1; b { a 345; c { d $a; } } internalField uniform ${b.c.d};",
    "a reference level": "referenceLevel 300; internalField uniform 45;",
    "a later include": 'internalField uniform 1;\n#include "<constant>/more"',
    "an idle computation": 'a #calc "1"; internalField uniform 345;',
}
DIRECTED = {
    "if": "a b;\n#ifeq $a b\ninternalField uniform 345;\n#else\ninternalField uniform 1;\n#endif",
    "a macro that #if chose": "a 345;\n#if false\na 1;\n#endif\ninternalField uniform $a;",
    "eval": "a 115; internalField uniform #eval{ 3*$a };",
    "default": "internalField uniform 345;\n#default internalField uniform 1;",
    "protect": "#inputMode protect\ninternalField uniform 345; internalField uniform 1;",
    "remove": "referenceLevel 1; internalField uniform 345;\n#remove referenceLevel",
}


def start(tmp_path, text):
    case = shutil.copytree(ASCII, tmp_path / "case")
    (case / "constant/more").write_text("internalField uniform 345;")
    put(case, "0/T", text, "volScalarField")
    return nirb.read_result(case / "case.foam")


@pytest.mark.parametrize("text", PLAIN.values(), ids=PLAIN)
def test_includes_and_macros_are_read_without_openfoam(tmp_path, monkeypatch, text):
    monkeypatch.setenv("PATH", "")
    assert (start(tmp_path, text)["T"][0] == 345).all()


@pytest.mark.needs("foamDictionary")
@pytest.mark.parametrize("text", DIRECTED.values(), ids=DIRECTED)
def test_other_directives_are_left_to_openfoam(tmp_path, text):
    assert (start(tmp_path, text)["T"][0] == 345).all()


@pytest.mark.parametrize(
    "text",
    [
        *DIRECTED.values(),
        "internalField uniform 1 [bar];",
        "internalField nonuniform List<scalar> 20{1} [bar];",
        'internalField uniform 1;\n#include "$ELSEWHERE/more"',
    ],
)
def test_what_nirb_alone_does_not_understand_is_left_out(tmp_path, monkeypatch, text):
    monkeypatch.setenv("PATH", "")
    with pytest.warns(nirb.NirbWarning, match="left out t = 0"):
        assert start(tmp_path, text).times.tolist() == [2, 4]


@pytest.mark.needs("foamDictionary")
def test_reading_compiles_no_code(tmp_path):
    put(tmp_path, "a", 'a #calc "2*3";')
    assert expanded(tmp_path / "a", tmp_path) is None
    assert os.listdir(tmp_path) == ["a"]  # noqa: PTH208


@pytest.mark.parametrize(
    "text",
    [
        "a0 1;" + "".join(f"a{n + 1} $a{n} $a{n};" for n in range(60)),
        "a0 { x 1; }" + "".join(f"a{n + 1} {{ l {{ $a{n} }} r {{ $a{n} }} }}" for n in range(60)),
        '#include "T"',
    ],
)
def test_a_file_that_grows_without_end_is_refused(tmp_path, text):
    with pytest.raises(nirb.InputError, match=r"over 1,000,000|nest over 64"):
        start(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "program"),
    [
        (STEPS + "_a { endTime 2; }\n${_${FOAM_EXECUTABLE}};\nfunctions { }", "laplacianFoam"),
        (STEPS + "a { b 1; }\nc { ${a}\n d { e 2; } }", "laplacianFoam"),
        ("functions {\n#includeFunc g\n(\n name=g,\n f=(T mag(U))\n)\n}" + STEPS, "laplacianFoam"),
        ("mine icoFoam; application $mine;", "icoFoam"),
        ("solver incompressibleFluid;", "foamRun"),
        ("regionSolvers { air fluid; }", "foamMultiRun"),
    ],
)
def test_the_program_is_found_in_any_valid_controldict(tmp_path, text, program):
    put(rod(tmp_path), "system/controlDict", text)
    assert OpenFoam(tmp_path, set=DT).program.endswith(f"\n{program}")


def test_a_program_that_a_condition_chooses_is_not_guessed(tmp_path):
    text = "#if true\napplication icoFoam;\n#else\napplication pisoFoam;\n#endif"
    put(rod(tmp_path), "system/controlDict", text)
    with pytest.raises(nirb.InputError, match="#if chooses it"):
        OpenFoam(tmp_path).inputs()
    assert OpenFoam(tmp_path, set={CONTROL + "application": "icoFoam"}).program.endswith("icoFoam")


@pytest.mark.parametrize(
    ("old", "value", "new"),
    [
        ("60 [rpm]", "90", "90 [rpm]"),
        ("[rpm] 60", "90", "[rpm] 90"),
        ("uniform (1 0 0) [km/h]", "(2 0 0)", "uniform (2 0 0) [km/h]"),
        ("constant 1 [bar]", "2", "constant 2 [bar]"),
        ("nonuniform List<scalar> 2(1 2) [bar]", "2", "uniform 2 [bar]"),
        ("60 [rpm]", "9 [rad/s]", "9 [rad/s]"),
        ("$inside", "2", "uniform 2"),
        ("$speed", "2", "2 [rpm]"),
        ("uniform $plain", "2", "uniform 2"),
        ('#calc "1+1"', "3", "3"),
        ("table ((0 1) (1 2))", "3", "3"),
        ("constant 1", "((0 1) (1 2))", "table ((0 1) (1 2))"),
        ("1e3", "((0 1) (1 2))", "table ((0 1) (1 2))"),
        ("table ((0 5))", "((0 1) (1 2))", "table ((0 1) (1 2))"),
        ("((0 5))", "((0 1) (1 2))", "((0 1) (1 2))"),
    ],
)
def test_set_keeps_the_form_and_the_unit(old, value, new):
    before = "inside uniform 0; speed 6 [rpm]; plain 1; b { a "
    edited = with_entry(f"{before}{old}; }}".encode(), "b.a", value, "x")
    assert edited.decode() == f"{before}{new}; }}"


@pytest.mark.parametrize(
    ("text", "value", "message"),
    [
        ("a uniform 1;", "((0 1) (1 2))", "uniformFixedValue"),
        ("a 1 [bar];", "((0 1) (1 2))", "has a unit"),
        ('a 1;\n#include "more"', "2", "overridden by .*more"),
        ("b { a 3; } a 1; $b;", "2", "overridden by a later macro"),
    ],
)
def test_an_edit_that_would_mean_something_else_is_refused(tmp_path, text, value, message):
    (tmp_path / "more").write_text("a 25;")
    with pytest.raises(nirb.InputError, match=message):
        with_entry(text.encode(), "a", value, "x", tmp_path)


def test_a_macro_that_may_hide_a_unit_is_named():
    with pytest.warns(nirb.NirbWarning, match=r"was \$unknown"):
        assert with_entry(b"a $unknown;", "a", "2", "x") == b"a 2;"


@pytest.mark.parametrize(("components", "order"), [(3, "vtk"), (6, "openfoam")])
def test_an_old_model_keeps_the_order_of_its_tensors(components, order):
    recipe = Recipe("coarse", "openfoam", {"case": "a"}, "nirb-core", "", ".")
    layouts = (FieldLayout("a", "cell", (8, components)),)
    options = with_tensor_order({"coarse": recipe}, layouts)["coarse"].options
    assert OpenFoam(**options).tensor_order == order


def test_only_the_stored_runs_that_were_wrong_are_solved_again(tmp_path):
    solver = OpenFoam(rod(tmp_path), set=DT)
    assert solver.results_revision == 0
    put(tmp_path, "0/T", FIELD + "referenceLevel 300;", "volScalarField")
    assert solver.results_revision == 1
    old = {"predates_extras": True, "solver": "openfoam", "fields": [["cell", "U", [8, 3]]]}
    tensor = old | {"fields": [["cell", "sigma", [8, 6]]]}
    assert is_outdated(tensor)
    assert not any(map(is_outdated, [old, tensor | {"predates_extras": False}]))
