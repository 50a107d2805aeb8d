"""Mesh transfer to 100,000 and 1,000,000 nodes, beside VTK's probe filter on the same meshes.

Run `python benchmarks/transfer.py`. Each figure is the least of three processes, on one thread.
Times are CPU seconds from two meshes to the field on the finer; the peak includes both meshes.
"""

import json
import os
import resource
import subprocess
import sys
import time
from operator import itemgetter
from pathlib import Path

import numpy as np
from grids import grid
from pages import fill, table

from nirb_core.data.mesh import CELL_TYPES, Mesh
from nirb_core.fem.transfer import transfer

NODES = 100_000, 1_000_000
ROUNDS = 3


def main():
    rows = []
    for cell_type in "triangle", "tetra", "hexahedron":
        cases = ("nirb", NODES[0]), ("nirb", NODES[1]), ("vtk", NODES[1])
        rounds = [[_in_new_process(m, cell_type, n) for m, n in cases] for _ in range(ROUNDS)]
        small, large, probe = (
            min(runs, key=itemgetter("seconds")) for runs in zip(*rounds, strict=True)
        )
        if large["error"] > 1e-10:
            raise RuntimeError(f"transfer is wrong on {cell_type} cells: {large['error']}")
        costs = [f"{run['seconds']:.2f} s, {run['peak_mb']:.0f} MB" for run in (large, probe)]
        growth = [large[key] / small[key] for key in ("seconds", "target_nodes")]
        rows.append(
            [cell_type, f"{large['source_nodes']:,}", *costs, "{:.1f} for {:.1f}".format(*growth)]
        )
    header = [
        "Cells",
        "Coarse nodes",
        "nirb",
        "VTK's probe filter",
        "Growth of time, for that of nodes",
    ]
    fill("benchmarks.md", "transfer", table(header, rows))


def _in_new_process(method, cell_type, nodes):
    threads = dict.fromkeys(["OPENBLAS_NUM_THREADS", "VTK_SMP_MAX_THREADS"], "1")
    command = [sys.executable, __file__, method, cell_type, str(nodes)]
    return json.loads(subprocess.check_output(command, env=os.environ | threads))


def _run(method, cell_type, nodes):
    dim = CELL_TYPES[cell_type][0]
    divisions = round(nodes ** (1 / dim)) - 1
    run = {"nirb": _with_nirb, "vtk": _with_vtk}[method]
    slope = np.arange(1.0, dim + 1)
    tiny = grid(cell_type, 2)
    run(tiny, tiny.points @ slope, grid(cell_type, 3))  # so that no import is timed
    coarse, fine = _warped(grid(cell_type, divisions // 3 + 1)), grid(cell_type, divisions)
    start = time.process_time()
    values = run(coarse, coarse.points @ slope, fine)
    return {
        "cell_type": cell_type,
        "source_nodes": coarse.n_points,
        "target_nodes": fine.n_points,
        "seconds": time.process_time() - start,
        "peak_mb": peak_bytes() / 1e6,
        "error": np.abs(values - fine.points @ slope).max(),
    }


def _warped(mesh):
    """Move the inner points, so that the meshes are not nested and no cell is a box."""
    bump = np.sin(np.pi * mesh.points).prod(axis=1, keepdims=True)
    return Mesh(mesh.points + 0.1 * bump, mesh.cells)


def _with_nirb(source, values, target):
    return transfer(source, "point", target, "point") @ values


def _with_vtk(source, values, target):
    from vtkmodules import vtkCommonDataModel as model
    from vtkmodules.util import numpy_support as arrays
    from vtkmodules.vtkCommonCore import vtkPoints
    from vtkmodules.vtkFiltersCore import vtkProbeFilter

    volume, cloud = model.vtkUnstructuredGrid(), model.vtkPolyData()
    for mesh, dataset in (source, volume), (target, cloud):
        points = vtkPoints()
        points.SetData(arrays.numpy_to_vtk(np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dim)))))
        dataset.SetPoints(points)
    ((cell_type, block),) = source.cells.items()
    cells = model.vtkCellArray()
    cells.SetData(block.shape[1], arrays.numpy_to_vtkIdTypeArray(block.ravel(), deep=True))
    volume.SetCells(getattr(model, f"VTK_{cell_type.upper()}"), cells)
    field = arrays.numpy_to_vtk(values)
    field.SetName("u")
    volume.GetPointData().AddArray(field)
    probe = vtkProbeFilter()
    probe.SetSourceData(volume)
    probe.SetInputData(cloud)
    probe.Update()
    return arrays.vtk_to_numpy(probe.GetOutput().GetPointData().GetArray("u")).copy()


def peak_bytes():
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak too
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(_run(sys.argv[1], sys.argv[2], int(sys.argv[3]))))
    else:
        main()
