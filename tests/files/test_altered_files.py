"""A cut or altered file ends in a result or a NirbError, with little memory."""

import contextlib
import faulthandler
import os
import random
import re
import shutil
import struct
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest

from nirb_core import NirbError, NirbWarning, read_result
from nirb_core.files.tables.table import read_table

RESULTS = Path(__file__).parent / "results"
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
FILES = [
    *("T_2.2.msh", "T_4.1.msh", "serendipity_2.2.msh", "complete_4.1.msh", "parametric_2.2.msh"),
    *("T_parsed.pos", "q_v2.pos", "T_v2bin.pos", "hexa20.rmed", "cubes.med", "out_m.xdmf"),
]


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


@pytest.mark.parametrize("name", [*TEXTS, *FILES])
def test_an_altered_file_gives_a_result_or_an_error(name, tmp_path):
    whole = TEXTS.get(name) or (RESULTS / name).read_bytes()
    shutil.copy(RESULTS / "out.h5", tmp_path)
    (path := tmp_path / name).write_bytes(whole)
    rng = random.Random(name)
    warnings.simplefilter("ignore", NirbWarning)
    assert values_in(path)
    faulthandler.dump_traceback_later(60 + TRIALS, exit=True, file=2)  # stops a hang in C too
    tracemalloc.start()
    try:
        for _ in range(TRIALS):
            path.write_bytes(altered(whole, rng))
            with contextlib.suppress(NirbError):
                assert all(np.isfinite(values).all() for values in values_in(path))
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
        faulthandler.cancel_dump_traceback_later()
