"""Level sets from meshes, pictures and tables."""

import math

import numpy as np
import PIL.Image
import pytest
import tifffile
import trimesh
from test_references import HOT_AND_COLD, unit_box

import gpugfm as gfm
from gpugfm.cases.case import load_case
from gpugfm.cases.spheres import read_spheres

FORMS = {
    "ball.stl": {},
    "ascii.stl": {"file_type": "stl_ascii"},
    "ball.obj": {},
    "ball.ply": {},
    "ascii.ply": {"encoding": "ascii"},
}


def ball(subdivisions=2):
    return trimesh.creation.icosphere(subdivisions, 0.3).apply_translation((0.5, 0.5, 0.5))


def start_of(level_set, grid):
    return gfm.Simulation(gfm.Problem(grid, level_set, gfm.Phase(), gfm.Phase())).result()


def conductivity(level_set, cells=32, dimension=3):
    problem = gfm.Problem(unit_box(cells, dimension), level_set, gfm.Phase(mu=10), gfm.Phase(), walls=HOT_AND_COLD)
    result = gfm.solve_steady(problem)
    return np.array([result.wall_flux("x_high"), result.volume("inside"), result.interface_area()])


def sphere_errors(folder):
    """Of the conductivity, volume and area, from a fine STL file and from 64^3 voxels."""
    ball(5).export(folder / "fine.stl")
    voxels = np.linalg.norm((np.indices((64,) * 3) + 0.5) / 64 - 0.5, axis=0) < 0.3
    formula = conductivity("hypot(x - 0.5, y - 0.5, z - 0.5) - 0.3")
    return [conductivity(shape) / formula - 1 for shape in (gfm.Mesh(folder / "fine.stl"), gfm.Image(voxels, 0.5))]


def test_a_sphere_from_a_file_gives_the_formulas_answer(tmp_path):
    mesh, voxels = np.abs(sphere_errors(tmp_path)).max(axis=1)
    assert mesh < 0.005 and voxels < 0.02


@pytest.mark.parametrize("name", FORMS)
def test_every_mesh_format_is_read_whole_or_not_at_all(name, tmp_path):
    path = tmp_path / name
    ball().apply_scale(1000).export(path, **FORMS[name])
    assert start_of(gfm.Mesh(path, scale=1e-3), unit_box(20, 3)).volume("inside") == pytest.approx(
        ball().volume, rel=0.01
    )
    data = path.read_bytes()
    path.write_bytes(
        data[: data.rindex(b" ", 0, len(data) * 3 // 4)] if name == "ball.obj" else data[: len(data) * 3 // 4]
    )
    with pytest.raises(gfm.InputError, match="truncated"):
        gfm.Mesh(path)


def test_holes_and_flipped_normals_do_no_harm(tmp_path):
    mesh, grid = ball(), unit_box(20, 3)
    faces = mesh.faces[3:].copy()
    faces[::2] = faces[::2, ::-1]
    trimesh.Trimesh(mesh.vertices, faces, process=False).export(tmp_path / "bad.stl")
    assert start_of(gfm.Mesh(tmp_path / "bad.stl"), grid).volume("inside") == pytest.approx(mesh.volume, rel=0.02)


def test_pictures_are_oriented_as_seen(tmp_path):
    pixels = np.zeros((20, 40), dtype=np.uint8)
    pixels[:5, :20] = 255  # the top left
    PIL.Image.fromarray(pixels).convert("RGBA").save(tmp_path / "flat.png")
    phi = start_of(gfm.Image(tmp_path / "flat.png", 128), unit_box(10)).phi
    assert phi[2, 9] < 0 < min(phi[7, 9], phi[2, 5])
    tifffile.imwrite(tmp_path / "stack.tif", np.stack([pixels] * 3 + [0 * pixels] * 5))
    phi = start_of(gfm.Image(tmp_path / "stack.tif", 128), unit_box(10, 3)).phi
    assert phi[2, 9, 1] < 0 < min(phi[7, 9, 1], phi[2, 5, 1], phi[2, 9, 8])
    for name in ("flat.png", "stack.tif"):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[: (tmp_path / name).stat().st_size // 2])
        with pytest.raises(gfm.InputError, match="truncated"):
            gfm.Image(tmp_path / name, 128)


@pytest.mark.parametrize(("value", "mu"), [(1, 10), (0, 1)])
def test_an_image_of_one_phase_gives_its_conductivity(value, mu):
    assert conductivity(gfm.Image(np.full((5, 7), value), 0.5), dimension=2)[0] == pytest.approx(mu, rel=1e-9)


def test_files_that_cannot_serve_are_named(tmp_path):
    (tmp_path / "empty.stl").touch()
    ball().export(tmp_path / "ball.stl")
    for make, message in [
        (lambda: gfm.Mesh(tmp_path / "none.stl"), "does not exist"),
        (lambda: gfm.Mesh(tmp_path / "empty.stl"), "is empty"),
        (lambda: start_of(gfm.Mesh(tmp_path / "ball.stl", 100), unit_box(4, 3)), "outside the box"),
        (lambda: start_of(gfm.Image(np.ones((3, 3)), 0), unit_box(4, 3)), "2 axes"),
    ]:
        with pytest.raises(gfm.InputError, match=message):
            make()


@pytest.mark.parametrize(
    "text",
    [
        "0.25,0.5,0.1\n0.75,0.5,0.2\n",
        "My spheres\n\nRadius;X;Y;name\r\n0.1;0.25;0.5;a\r\n\r\n0.2;0.75;0.5;b\r\n;;;\r\n",
        '# x y r\n"0.25"  0.5 1e-1\n.75\t0.5 0.2',
    ],
)
def test_a_case_finds_its_table_of_spheres(text, tmp_path):
    (tmp_path / "balls.csv").write_text(text, encoding="utf-16")
    (tmp_path / "case.toml").write_text(
        'level_set = { spheres = "balls.csv" }\ngrid = { lower = [0, 0], upper = [1, 1], cells = 64 }'
    )
    assert gfm.solve_steady(load_case(tmp_path / "case.toml").problem).volume("inside") == pytest.approx(
        0.05 * math.pi, rel=1e-3
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5;0,5;0,1", "point: 0.5"),
        ("1,2,3\n1,2", "line 2"),
        ("x,y,d\n1,2,3", "radius"),
        ("1 2 -3", "positive"),
        ("#DIV/0!,2,3\n1,2,3", "line 1.*not a number"),
    ],
)
def test_a_bad_table_names_its_line(text, message, tmp_path):
    (tmp_path / "balls.csv").write_text(text)
    with pytest.raises(gfm.InputError, match=message):
        read_spheres(tmp_path / "balls.csv", 2)
