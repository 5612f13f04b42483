"""Level sets from meshes and pictures."""

import numpy as np
import PIL.Image
import pytest
import tifffile
import trimesh
from known import ball, conductivity, sphere_errors, unit_box

import gpugfm as gfm

FORMS = {
    "ball.stl": {},
    "ascii.stl": {"file_type": "stl_ascii"},
    "ball.obj": {},
    "ball.ply": {},
    "ascii.ply": {"encoding": "ascii"},
}


def start_of(level_set, grid):
    return gfm.Simulation(gfm.Problem(grid, level_set, gfm.Phase(), gfm.Phase())).result()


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
