"""Has Gmsh write the meshes in files/: `python -m tests.meshes.make_files`."""

from pathlib import Path

import gmsh

FILES = Path(__file__).parent / "files"


def begin(size, **options):
    gmsh.clear()
    defaults = {"RecombineAll": 0, "SecondOrderIncomplete": 0, "MinimumCirclePoints": 7}
    for name, value in (defaults | options | {"MeshSizeMin": size, "MeshSizeMax": size}).items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    return gmsh.model.occ


def finish(order):
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(order)


def write(name, version=4.1, binary=1):
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", binary)
    gmsh.write(str(FILES / f"{name}.msh"))


def disc(name, order, **options):
    occ = begin(0.9, **options)
    occ.addDisk(0, 0, 0, 1, 1)
    occ.synchronize()
    gmsh.model.addPhysicalGroup(1, [1], name="rim")
    gmsh.model.addPhysicalGroup(2, [1], tag=7)
    finish(order)
    write(name)


def sphere(name, order, splits, **options):
    occ = begin(1.1, **options)
    occ.remove([(3, occ.addSphere(0, 0, 0, 1))])
    occ.synchronize()
    gmsh.model.mesh.generate(2)
    for _ in range(splits):
        gmsh.model.mesh.refine()
    gmsh.model.mesh.setOrder(order)
    write(name)


def plate():
    """40 by 20 mm, at z = 5 mm, with a round core. Groups overlap, and share a name."""
    occ = begin(14)
    occ.fragment([(2, occ.addRectangle(0, 0, 5, 40, 20))], [(2, occ.addDisk(20, 10, 5, 6, 6))])
    stray = occ.addPoint(50, 50, 5)
    occ.synchronize()

    def within(dim, *box):
        x0, y0, x1, y1 = box
        found = gmsh.model.getEntitiesInBoundingBox(x0 - 1, y0 - 1, 0, x1 + 1, y1 + 1, 9, dim)
        return [tag for _, tag in found]

    gmsh.model.addPhysicalGroup(0, [stray], name="probe")
    gmsh.model.addPhysicalGroup(1, within(1, 0, 0, 0, 20), 1, "entrée d'air")
    gmsh.model.addPhysicalGroup(1, within(1, 0, 0, 0, 20) + within(1, 40, 0, 40, 20), 2, "two ends")
    gmsh.model.addPhysicalGroup(1, within(1, 14, 4, 26, 16), 3, "core")
    gmsh.model.addPhysicalGroup(2, within(2, 14, 4, 26, 16), 1, "core")
    gmsh.model.addPhysicalGroup(2, within(2, 0, 0, 40, 20), 2, "Große Platte")
    finish(2)
    for version in (2.2, 4.1):
        for binary, kind in enumerate(("text", "binary")):
            write(f"plate-{version}-{kind}", version, binary)


if __name__ == "__main__":
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    disc("disc-10", 10)
    disc("disc-quadrilaterals-8", 8, RecombineAll=1)
    disc("disc-serendipity", 2, RecombineAll=1, SecondOrderIncomplete=1)
    for order in (1, 2, 4):
        for splits in (0, 1):
            sphere(f"sphere-{order}-{splits}", order, splits)
    sphere("sphere-quadrilaterals-5", 5, 0, RecombineAll=1)
    plate()
    gmsh.finalize()
