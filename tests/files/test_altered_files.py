"""A cut or altered file ends in a result or a NirbError, soon and with little memory.

NIRB_ALTERATIONS sets the number of trials for each file.
"""

import contextlib
import copy
import faulthandler
import json
import os
import random
import re
import shutil
import struct
import tomllib
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from running.toy import design, exact

import nirb_core as nirb
from nirb_core import NirbError, NirbWarning, read_result
from nirb_core.cli.main import main
from nirb_core.files.tables.table import read_table
from nirb_core.model.storage.archive import read_archive, write_archive
from nirb_core.running.store.folder import RunStore

RESULTS = Path(__file__).parent / "results"
SAMPLES = Path(__file__).parents[1] / "samples"
TRIALS = int(os.environ.get("NIRB_ALTERATIONS", "30"))
NUMBERS = [b"0", b"-1", b"-7", b"2", b"400", b"999999999", b"9" * 20, b"1e308", b"nan", b"0.5", b""]


def ffbin():
    def array(code, *values):
        return struct.pack(f"q{len(values)}{code}", len(values), *values)

    mesh = array("d", 0, 1, 0) + array("d", 0, 0, 1) + array("d", 0, 0, 0) + array("q", 0, 1, 2)
    step = struct.pack("qdqq", 1, 0.5, 2, 1) + b"u" + array("d", 1, 2, 3)
    return b"nirb-ff1" + mesh + struct.pack("q", 3) + step + struct.pack("q", 0)


TEXTS = {
    "t.csv": b'Title\nname;a [m];b\n;m;s\n"x;\ny";0,5;1 250\n# 5"\na note\nz;1,25E3;-2\n',
    "u.ffbin": ffbin(),
    "grid.xmf": b"""<Xdmf><Domain><Grid><Topology Type="2DCoRectMesh" Dimensions="2 3"/>
<Geometry Type="ORIGIN_DXDY"><DataItem Dimensions="2">0 0</DataItem>
<DataItem Dimensions="2">1 1</DataItem></Geometry><Attribute Name="u">
<DataItem Type="HyperSlab" Dimensions="2 3"><DataItem Dimensions="3 1">1 1 6</DataItem>
<DataItem Dimensions="7">0 1 2 3 4 5 6</DataItem></DataItem></Attribute></Grid></Domain></Xdmf>""",
    "mixed.xmf": b"""<Xdmf><Domain><Grid><Topology Type="Mixed"><DataItem DataType="Int">
6 0 1 2 3  3 3 0 1 2  16 4 3 1 3 2 3 1 2 4 3 2 3 4 3 3 1 4</DataItem></Topology>
<Geometry><DataItem>0 0 0 1 0 0 0 1 0 0 0 1 1 1 1</DataItem></Geometry>
<Attribute Name="u" Center="Cell"><DataItem>1 2 3</DataItem></Attribute></Grid></Domain></Xdmf>""",
}
TEXTS["grid.vtr"] = b"""<VTKFile type="RectilinearGrid"><RectilinearGrid WholeExtent="0 1 0 0 0 0">
<Piece Extent="0 1 0 0 0 0"><PointData>
<DataArray type="Float64" Name="u" format="ascii">1 0.5D-03</DataArray></PointData><Coordinates>
<DataArray type="Float64" format="ascii">0 1</DataArray>
<DataArray type="Float64" format="ascii">0</DataArray>
<DataArray type="Float64" format="ascii">0</DataArray>
</Coordinates></Piece></RectilinearGrid></VTKFile>"""
TEXTS["surface.vtk"] = b"""# vtk DataFile Version 3.0\nt\nASCII\nDATASET POLYDATA\nPOINTS 4 double
0 0 0 1 0 0 0 1 0 2 1 0\nPOLYGONS 1 5\n4 0 1 3 2\nPOINT_DATA 4\nSCALARS u double\n1 2 3 4\n"""
FILES = [
    *(RESULTS / f"{name}.msh" for name in ("T_2.2", "T_4.1", "serendipity_2.2", "complete_4.1")),
    *(RESULTS / name for name in ("parametric_2.2.msh", "T_parsed.pos", "q_v2.pos")),
    *(RESULTS / name for name in ("T_v2bin.pos", "hexa20.rmed", "cubes.med", "out_m.xdmf")),
    *(SAMPLES / "freefem" / name for name in ("vtk_binary/u_1.vtk", "vtu_ascii/u_1.vtu")),
    *(SAMPLES / "vtk" / n for n in ("legacy51_ascii/u_1.vtk", "legacy42_binary/u.vtk.series")),
    *(SAMPLES / "vtk" / name for name in ("pvtu/u.pvd", "pvtu/u_0.pvtu", "vtm/u_0.vtm")),
    *(SAMPLES / f"vtk/vtu_{n}/u_0.vtu" for n in ("appended_base64_zlib", "two_pieces")),
    SAMPLES / "vtk/vtu_appended_raw_zlib/u_1.vtu",
    SAMPLES / "vtk_forms/ensight/foam_binary.case",
    *(SAMPLES / "vtk_forms/polyhedra" / n for n in ("internal.vtu", "foam_polyhedral_40.vtk")),
    *(SAMPLES / "vtk_forms" / n for n in ("three_steps.vtu", "hex20.e", "flow_00002.cgns")),
    RESULTS / "groups_parts_4.1.msh",
    SAMPLES / "dolfinx/xdmf/u.xdmf",
    SAMPLES.parent / "fixtures/store-2/polyhedron.npz",
]
STUDY = b"""[parameters]
mu = { range = [0.5, 8.0], scale = "log" }
[training]
use = "sobol"
size = 6
seed = 1
[fine]
use = "command"
run = ["solve", "{mu:.12g}", 16]
results = "u_*.vtu"
times = { start = 0.0, step = 0.1, count = 11 }
fields = { u = "point:T" }
timeout = 60
[coarse]
use = "heat_p1"
cells = 5
dt = 0.25
[time]
count = 51
early_end = "hold"
[basis]
use = "pod"
max_modes = 5
[rectifier]
use = "windowed"
window = 2
"""
VALUES = [None, True, -1, 0, 3, 1e308, 10**30, "", "a", [], [[]], ["a"], [1, 2], {}, {"a": 1}]


def altered(data, rng):
    start = rng.randrange(len(data))
    end = start + rng.choice([1, 4, 40])
    number = rng.choice([*re.finditer(rb"\d+", data)])
    return rng.choice(
        [
            data[:start],
            data[:start] + data[end:],
            data[:end] + data[start:],
            data[:start] + rng.randbytes(1) + data[start + 1 :],
            data[:start] + b"\xff\xff\xff\x7f" + data[start + 4 :],
            data[: number.start()] + rng.choice(NUMBERS) + data[number.end() :],
        ]
    )


def values_in(path):
    if path.suffix == ".csv":
        return read_table(path, numbers=["a", "b"], texts=["name"]).numbers.values()
    run = read_result(path)
    return [run.mesh.points, run.times, *run.point_data.values(), *run.cell_data.values()]


def retyped(tree, rng):
    """A copy of nested lists and tables, with one entry gone or of another kind."""
    node = tree = copy.deepcopy(tree)
    while True:
        key = rng.choice([*node] if isinstance(node, dict) else range(len(node)))
        if not (isinstance(node[key], dict | list) and node[key] and rng.random() < 0.8):
            break
        node = node[key]
    node[key] = rng.choice(VALUES)
    if rng.random() < 0.15:
        del node[key]
    return tree


def survives(trial, seed):
    rng = random.Random(seed)
    warnings.simplefilter("ignore", NirbWarning)
    faulthandler.dump_traceback_later(60 + TRIALS, exit=True, file=2)  # stops a hang in C too
    tracemalloc.start()
    try:
        for _ in range(TRIALS):
            with contextlib.suppress(NirbError):
                trial(rng)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
        faulthandler.cancel_dump_traceback_later()


@pytest.mark.parametrize("name", [*TEXTS, *FILES], ids=lambda name: "/".join(Path(name).parts[-2:]))
def test_results_and_tables(name, tmp_path):
    if isinstance(name, Path):
        shutil.copytree(name.parent, tmp_path, dirs_exist_ok=True)
    whole = TEXTS.get(name) or name.read_bytes()
    (path := tmp_path / Path(name).name).write_bytes(whole)
    with warnings.catch_warnings(action="ignore", category=NirbWarning):
        assert values_in(path)

    def trial(rng):
        path.write_bytes(altered(whole, rng))
        assert all(np.isfinite(values).all() for values in values_in(path))

    survives(trial, path.name)


def test_the_text_of_a_study(tmp_path):
    (path := tmp_path / "study.toml").write_bytes(STUDY)
    nirb.read_study(path)

    def trial(rng):
        path.write_bytes(altered(STUDY, rng))
        nirb.read_study(path)

    survives(trial, "study")


def test_the_values_of_a_study(tmp_path):
    def toml(value):
        if isinstance(value, dict):
            return f"{{{', '.join(f'{key} = {toml(item)}' for key, item in value.items())}}}"
        if isinstance(value, list):
            return f"[{', '.join(map(toml, value))}]"
        return "nan" if value is None else json.dumps(value)

    def read(tables):
        path.write_text("".join(f"{name} = {toml(table)}\n" for name, table in tables.items()))
        nirb.read_study(path)

    path, tables = tmp_path / "study.toml", tomllib.loads(STUDY.decode())
    read(tables)
    survives(lambda rng: read(retyped(tables, rng)), "values")


@pytest.mark.parametrize("method", ["basis", "local", "parameters"])
def test_a_model_whose_checksums_are_sound(method, tmp_path):
    """Checksums catch damage; this is a file that was written wrongly."""
    solvers = (lambda mu: exact(mu["a"], 16)), (lambda mu: exact(mu["a"]))
    nirb.train(*solvers, design(1, 1.5, 2, 3), method=method).save(path := tmp_path / "m.nirb")
    _, description, arrays = read_archive(path)

    def use():
        shown = CliRunner().invoke(main, ["inspect", str(path)]).output
        assert "unforeseen" not in shown
        prediction = nirb.load(path, coarse=solvers[1]).predict({"a": 1.2})
        assert np.isfinite(prediction.trajectory()["u"]).all()

    def trial(rng):
        name = rng.choice([*arrays])
        u = np.atleast_1d(arrays[name])
        spoilt = rng.choice([u[:-1], u[..., :-1], u.ravel()[:1], u[None], u * np.nan, 0 * u])
        if rng.random() < 0.5:
            write_archive(path, retyped(description, rng), arrays)
        else:
            write_archive(path, description, {**arrays, name: spoilt})
        use()

    use()
    warnings.simplefilter("ignore", RuntimeWarning)  # of arithmetic on the NaNs put in
    survives(trial, method)


def test_a_stored_run(tmp_path):
    def train():
        solvers = (lambda mu: exact(mu["a"], 16)), (lambda mu: exact(mu["a"]))
        model = nirb.train(*solvers, design(1, 2, 3), basis="pod", store=tmp_path)
        return model.predict({"a": 1.2}).trajectory()["u"]

    expected, path = train(), RunStore(tmp_path).entries()[0].path
    whole, arrays = path.read_bytes(), dict(np.load(path))
    meta = json.loads(arrays["meta"].tobytes())

    def trial(rng):
        path.write_bytes(altered(whole, rng))
        if rng.random() < 0.5:
            text = json.dumps(retyped(meta, rng)).encode()
            np.savez(path, **arrays | {"meta": np.frombuffer(text, np.uint8)})
        assert CliRunner().invoke(main, ["store", str(tmp_path)]).exit_code == 0
        try:
            np.testing.assert_array_equal(train(), expected)
        except NirbError as error:
            pytest.fail(f"a damaged run is solved again, but: {error}")

    survives(trial, "store")
