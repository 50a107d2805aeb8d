"""Writes the files that README.md ascribes to it. Needs the gmsh and medcoupling packages."""

import gmsh
import medcoupling as mc
import numpy as np


def u(x, t):
    return (1 + t) * (1 + np.asarray(x) @ [2, 3, 4])


CORNERS = {
    4: [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)],
    5: [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)],
    6: [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (0, 1, 1)],
    7: [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1)],
}


def save(name, kind, **options):
    view = gmsh.view.add("u")
    tags, x, _ = gmsh.model.mesh.getNodes()
    at = dict(zip(tags, x.reshape(-1, 3), strict=True))
    cells = np.concatenate(gmsh.model.mesh.getElements(gmsh.model.getDimension())[1])
    for n, t in enumerate([0, 1 / 3]):
        if kind == "NodeData":
            own, values = tags, [[u(at[k], t)] for k in tags]
        else:
            own, values = (
                cells,
                [[u(at[k], t) for k in gmsh.model.mesh.getElement(c)[1]] for c in cells],
            )
        gmsh.view.addModelData(view, n, gmsh.model.getCurrent(), kind, own, values, t, 1)
    for key, value in options.items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    gmsh.view.write(view, name)
    gmsh.view.remove(view)


def save_groups():
    """Two squares with physical groups, and one cubic tetrahedron."""
    for name, version, binary, parts in [
        ("groups_2.2", 2.2, 0, 1),
        ("groups_4.1", 4.1, 1, 1),
        ("groups_parts_4.1", 4.1, 0, 2),
    ]:
        gmsh.clear()
        geo = gmsh.model.geo
        for x, y in (0, 0), (1, 0), (2, 0), (2, 1), (1, 1), (0, 1):
            geo.addPoint(x, y, 0, 1)
        for ends in (1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1), (2, 5):
            geo.addLine(*ends)
        for loop in [1, 7, 5, 6], [2, 3, 4, -7]:
            geo.addPlaneSurface([geo.addCurveLoop(loop)])
        geo.synchronize()
        for group in (
            (2, [1, 2], 1, "all"),
            (2, [2], 7),
            (1, [7], 7),
            (1, [6], 1, "inlet"),
            (0, [4], 9),
        ):
            gmsh.model.addPhysicalGroup(*group)
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.partition(parts)
        save(f"{name}.msh", "NodeData", MshFileVersion=version, Binary=binary)
    gmsh.clear()
    volume = gmsh.model.addDiscreteEntity(3)
    gmsh.model.mesh.addNodes(3, volume, [1, 2, 3, 4], np.ravel(CORNERS[4]))
    gmsh.model.mesh.addElementsByType(volume, 4, [1], [1, 2, 3, 4])
    gmsh.model.mesh.setOrder(3)
    save("cubic_4.1.msh", "NodeData")


def save_med(name):
    """Gmsh's mesh, in its idea of MED's node order, and MEDCoupling's field."""
    gmsh.write(name)
    mesh = mc.ReadMeshFromFile(name)
    for n, t in enumerate([0, 1 / 3]):
        field = mc.MEDCouplingFieldDouble(mc.ON_NODES, mc.ONE_TIME)
        field.setName("u")
        field.setMesh(mesh)
        field.setTime(t, n, 0)
        field.setArray(mc.DataArrayDouble(u(mesh.getCoords().getValuesAsTuple(), t).tolist()))
        mc.WriteFieldUsingAlreadyWrittenMesh(name, field)


def solids(order, incomplete, codes=CORNERS):
    gmsh.clear()
    volume = gmsh.model.addDiscreteEntity(3)
    for code in codes:
        tags = 10 * code + np.arange(len(CORNERS[code]))
        gmsh.model.mesh.addNodes(3, volume, tags, np.add(CORNERS[code], [2 * code, 0, 0]).ravel())
        gmsh.model.mesh.addElementsByType(volume, code, [code], tags)
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
    gmsh.model.mesh.setOrder(order)


gmsh.initialize()
solids(1, 0)
save("solids.pos", "NodeData")
solids(2, 0)
save("complete_4.1.msh", "ElementNodeData", MshFileVersion=4.1, Binary=1)
solids(2, 0, [4, 5, 6])
save_med("complete.med")
solids(2, 1)
save("serendipity_2.2.msh", "ElementNodeData", MshFileVersion=2.2, Binary=0)
save_med("serendipity.med")
gmsh.clear()
gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
gmsh.model.occ.synchronize()
gmsh.option.setNumber("Mesh.MeshSizeMin", 0.5)
gmsh.model.mesh.generate(2)
save("parametric_2.2.msh", "NodeData", MshFileVersion=2.2, Binary=1, SaveParametric=1)
gmsh.model.mesh.partition(2)
save("partitioned_4.1.msh", "NodeData", MshFileVersion=4.1, Binary=1)
gmsh.option.setNumber("Mesh.SaveParametric", 0)
gmsh.option.setNumber("Mesh.MeshSizeMin", 0)
save_groups()

# Two unit cubes, the second a polyhedron in cubes.med, with (u, -u) on each kind of support.
grid = mc.MEDCouplingCMesh("cubes")
grid.setCoords(*(mc.DataArrayDouble(axis) for axis in ([0.0, 1, 2], [0.0, 1], [0.0, 1])))
mesh = grid.buildUnstructured()
points = np.array(mesh.getCoords().getValuesAsTuple())
corners = points[[mesh.getNodeIdsOfCell(k) for k in (0, 1)]]
gauss = np.stack([0.75 * corners[:, 0] + 0.25 * corners[:, 6], corners[:, 6]], axis=1)
centres = corners.mean(axis=1)
for file, supports in {
    "supports.med": {"elno": (mc.ON_GAUSS_NE, corners), "elga": (mc.ON_GAUSS_PT, gauss)},
    "cubes.med": {"u": (mc.ON_CELLS, centres)},
}.items():
    if file == "cubes.med":
        mesh.convertToPolyTypes([1])
    mc.WriteUMesh(file, mesh, True)
    for name, (support, x) in supports.items():
        field = mc.MEDCouplingFieldDouble(support, mc.ONE_TIME)
        field.setName(name)
        field.setMesh(mesh)
        field.setTime(0.25, 1, 0)
        if support == mc.ON_GAUSS_PT:
            places = [0.25] * 3 + [1.0] * 3
            field.setGaussLocalizationOnType(
                mc.NORM_HEXA8, corners[0].ravel().tolist(), places, [2 / 3, 1 / 3]
            )
        field.setArray(mc.DataArrayDouble(np.outer(u(x, 0), [1, -1]).tolist()))
        mc.WriteFieldUsingAlreadyWrittenMesh(file, field)
