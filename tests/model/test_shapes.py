"""Level sets from meshes and pictures."""

import numpy as np
import PIL.Image
import pytest
import tifffile
import trimesh
from known import ball, conductivity, sphere_errors, unit_box

import gpugfm as gfm
from gpugfm.errors import CoarseGridWarning
from gpugfm.model.shapes import voxels_of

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
    with pytest.warns(UserWarning, match=f"leaves all.*from {value} to {value}"):
        image = gfm.Image(np.full((5, 7), value), 0.5)
    assert conductivity(image, dimension=2)[0] == pytest.approx(mu, rel=1e-9)


def test_files_that_cannot_serve_are_named(tmp_path):
    (tmp_path / "empty.stl").touch()
    ball().export(tmp_path / "ball.stl")
    for make, message in [
        (lambda: gfm.Mesh(tmp_path / "none.stl"), "does not exist"),
        (lambda: gfm.Mesh(tmp_path / "empty.stl"), "is empty"),
        (lambda: start_of(gfm.Mesh(tmp_path / "ball.stl", 100), unit_box(4, 3)), "outside the box"),
        (lambda: start_of(gfm.Image(np.eye(3), 0), unit_box(4, 3)), "2 axes"),
    ]:
        with pytest.raises(gfm.InputError, match=message):
            make()


def test_stacks_as_laboratories_save_them(tmp_path):
    values = np.random.default_rng(0).integers(0, 4, (7, 6, 12)).astype("u2") * 300
    pages = [PIL.Image.fromarray(page) for page in np.flip(values.T, 1)]
    for codec in ("tiff_lzw", "tiff_adobe_deflate", "packbits"):
        pages[0].save(tmp_path / f"{codec}.tif", compression=codec, save_all=True, append_images=pages[1:])
    (tmp_path / "slices").mkdir()
    for k, page in enumerate(pages):
        page.save(tmp_path / "slices" / f"scan2_{k}.png")
    (tmp_path / "slices" / "notes.txt").touch()
    values.astype(">u2").tofile(tmp_path / "scan.raw")
    images = [gfm.Image(path, label=(300, 900)) for path in (*tmp_path.glob("*.tif"), tmp_path / "slices")]
    for image in (*images, gfm.Image(tmp_path / "scan.raw", label=[300, 900], shape=(7, 6, 12), dtype=">u2")):
        assert np.array_equal(voxels_of(image), values % 600 == 300)

    (tmp_path / "slices" / "scan2_5.png").unlink()
    with pytest.warns(UserWarning, match="may be missing"):
        gfm.Image(tmp_path / "slices", 100)
    pages[0].crop((0, 0, 3, 3)).save(tmp_path / "slices" / "scan2_5.png")
    whole = (tmp_path / "tiff_lzw.tif").read_bytes()
    (tmp_path / "tiff_lzw.tif").write_bytes(whole[: len(whole) // 2])
    for make, message in [
        (lambda: gfm.Image(tmp_path / "slices", 100), "scan2_5.png"),
        (lambda: gfm.Image(tmp_path / "tiff_lzw.tif", 100), "truncated"),
        (lambda: gfm.Image(tmp_path / "scan.raw", 100, shape=(7, 6, 12)), "1008 bytes.*take 504"),
        (lambda: gfm.Image(tmp_path / "scan.raw", 100), "shape and dtype"),
        (lambda: gfm.Image(values, label=5), "0, 300, 600, 900"),
        (lambda: gfm.Image(values), "either a threshold or a label"),
    ]:
        with pytest.raises(gfm.InputError, match=message):
            make()


@pytest.mark.parametrize("name", ["palette.png", "palette.tif"])
def test_a_palette_goes_by_index(name, tmp_path):
    picture = PIL.Image.fromarray(np.tri(4, dtype="u1"))
    picture.putpalette([250, 250, 250, 5, 5, 5])
    picture.save(tmp_path / name)
    assert voxels_of(gfm.Image(tmp_path / name, label=1)).sum() == 10


@pytest.mark.parametrize("smooth", [True, False])
@pytest.mark.parametrize("cells", [24, 48, 72])
@pytest.mark.parametrize("thickness", [1, 2])
def test_thin_layers_keep_their_thickness(thickness, cells, smooth):
    layer = np.zeros((24, 24))
    layer[12 : 12 + thickness] = 1
    found = [conductivity(gfm.Image(one, 0.5, smooth=smooth), cells, 2)[0] for one in (layer, layer.T)]
    np.testing.assert_allclose(found, [24 / (24 - 0.9 * thickness), 1 + 9 * thickness / 24], rtol=1e-3)


def test_a_grid_too_coarse_for_the_voxels_is_reported():
    with pytest.warns(CoarseGridWarning, match="one voxel thick"):
        start_of(gfm.Image(np.indices((40, 40))[0] % 7 == 0, 0.5), unit_box(25))


def test_thick_slices_keep_a_balls_volume():
    x, y, z = np.meshgrid(*[(np.arange(n) + 0.5) / n - 0.5 for n in (60, 60, 6)], indexing="ij")
    voxels = x**2 + y**2 + z**2 < 0.09
    assert start_of(gfm.Image(voxels, 0.5), unit_box(40, 3)).volume("inside") == pytest.approx(voxels.mean(), rel=0.02)


def block(low, high):
    return trimesh.creation.box(bounds=[low, high])


def saved(tmp_path, *parts):
    trimesh.util.concatenate(parts).export(tmp_path / "part.stl")
    return gfm.Mesh(tmp_path / "part.stl")


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("cuts", [(0, 1), (-0.001, 1.5), (0, 0.5, 0.5, 1), (0, 0.62, 0.3, 1)], ids=str)
def test_a_bar_conducts_alike_flush_with_the_walls_and_in_parts(cuts, dimension, tmp_path):
    """In 2D it stands on the plane. Its parts touch or overlap, and the second is inside out."""
    parts = [block((a, 0.27, 0), (b, 0.58, 1)) for a, b in zip(cuts[::2], cuts[1::2], strict=True)]
    parts[-1].invert()
    found = conductivity(saved(tmp_path, *parts), 12, dimension)
    np.testing.assert_allclose(found, [1 + 9 * 0.31, 0.31, 2], rtol=1e-3)


@pytest.mark.parametrize("flipped", [(), (0,), (1,), (0, 1, 2)], ids=str)
def test_shells_within_shells_are_cavities_and_cores(flipped, tmp_path):
    shells = [trimesh.creation.icosphere(2, radius).apply_translation((0.5,) * 3) for radius in (0.47, 0.33, 0.18)]
    volume = shells[0].volume - shells[1].volume + shells[2].volume
    for k in flipped:
        shells[k].invert()
    assert start_of(saved(tmp_path, *shells), unit_box(24, 3)).volume("inside") == pytest.approx(volume, rel=0.02)


def test_a_mesh_that_swallows_the_box_is_reported(tmp_path):
    with pytest.warns(UserWarning, match=r"swallows.*\[-5, 5\].*\[0, 1\].*scale"):
        start_of(saved(tmp_path, block((-5,) * 3, (5,) * 3)), unit_box(4, 3))
