"""The level set of the solid that a surface mesh bounds, with libigl's winding numbers and distances.

The sign comes from the winding number, which survives holes. The distance is to just those faces that part the solid
from the rest of the box.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .files import library
from .grid import Floats, Grid

Faces = NDArray[np.int64]
Inside = Callable[[Floats], NDArray[np.bool_]]
NEAR = 1e-5  # of the mesh's size: a hundred times the rounding of an STL file, and of libigl's winding number
SMALL_HOLES = 1.0  # a shell is as good as closed if its rims' squared length is under this times its area
SAMPLES = 500  # of a shell's vertices, to tell if it lies within another


def mesh_level_set(vertices: Floats, faces: Faces, grid: Grid, lines: Sequence[Floats]) -> Floats:
    d, low, sizes = grid.dimension, vertices.min(axis=0), np.ptp(vertices, axis=0)
    sizes = np.maximum(sizes, NEAR * sizes.max())
    unit = np.ascontiguousarray((vertices - low) / sizes)  # winding numbers do not change under a stretch
    faces, may_overlap = _oriented(unit, faces)
    # A section is taken a hair above the plane, or below it if the part hangs from it.
    hair, height = NEAR * sizes, NEAR * sizes[2] * (1 if low[2] + sizes[2] > 2 * NEAR * sizes[2] else -1)

    def inside(points: Floats) -> NDArray[np.bool_]:
        points = np.column_stack([points[:, :2], points[:, 2] if d == 3 else np.full(len(points), height)])
        return np.asarray(library("igl").fast_winding_number(unit, faces, (points - low) / sizes) > 0.5)

    triangles = _off_walls(vertices[faces] if d == 3 else _section(vertices[faces], height), grid, hair)
    if may_overlap:
        triangles = _exposed(triangles, inside, grid, 3 * hair[:d].max())
    nodes = np.stack([axis.ravel() for axis in np.meshgrid(*[*lines, np.zeros(1)][:3], indexing="ij")], axis=1)
    distance = _distance(nodes, triangles) if len(triangles) else np.full(len(nodes), sizes.max())
    # A node may lie on a face that was left out, so look a hair aside, and into the box.
    aside = np.minimum(3 * hair[:d], 0.01 * np.array(grid.spacing))
    nodes[:, :d] = np.clip(nodes[:, :d] + aside * (0.11, 0.07, 0.05)[:d], grid.lower + aside, grid.upper - aside)
    return np.where(inside(nodes), -distance, distance).reshape([len(line) for line in lines])


def _distance(points: Floats, triangles: Floats) -> Floats:
    corners = np.ascontiguousarray(triangles.reshape(-1, 3))
    found = library("igl").point_mesh_squared_distance(points, corners, np.arange(len(corners)).reshape(-1, 3))
    return np.asarray(np.sqrt(found[0]))


def _normals(triangles: Floats) -> Floats:
    """Twice each one's area, along its normal."""
    return np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])


def _shells(vertices: Floats, faces: Faces) -> tuple[list[Faces], bool]:
    """The faces that edges join, wound alike, and whether all is closed. Patches far from closed count as one shell."""
    count, ends = len(faces), faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    keys = ends.min(axis=1) * len(vertices) + ends.max(axis=1)
    order = np.argsort(keys, kind="stable")
    # Where parts share an edge, its faces pair off in the order of the file.
    ranks = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    second, first = order[ranks % 2 == 1], order[np.flatnonzero(ranks % 2 == 1) - 1]
    # Each face stands twice in a graph: as it is, and flipped. Two that run the same way along an edge disagree.
    disagree = ends[first, 0] == ends[second, 0]
    rows = np.concatenate([first // 3, first // 3 + count])
    columns = np.concatenate([second // 3 + count * disagree, second // 3 + count * ~disagree])
    links = sparse.coo_matrix((np.ones(len(rows)), (rows, columns)), (2 * count,) * 2)
    as_is, flipped = sparse.csgraph.connected_components(links, directed=False)[1].reshape(2, count)
    votes = np.bincount(as_is, minlength=2 * count) + 0.5 / (1 + np.arange(2 * count))
    faces = np.where((votes[flipped] > votes[as_is])[:, None], faces[:, ::-1], faces)
    shell, lengths = np.unique(np.minimum(as_is, flipped), return_inverse=True)[1], np.zeros(len(keys))
    on_rim = np.setdiff1d(order, [first, second])
    lengths[on_rim] = np.linalg.norm(vertices[ends[on_rim, 0]] - vertices[ends[on_rim, 1]], axis=1)
    rims = np.bincount(np.repeat(shell, 3), lengths)
    areas = np.bincount(shell, np.linalg.norm(_normals(vertices[faces]), axis=1) / 2)
    if in_patches := bool((rims**2 > SMALL_HOLES * areas).any()):
        shell = np.where(rims[shell] > 0, -1, shell)
    order = np.argsort(shell, kind="stable")
    return np.split(faces[order], np.flatnonzero(np.diff(shell[order])) + 1), not in_patches


def _lies_within(vertices: Floats, shell: Faces, other: Faces) -> bool:
    """It may touch the other, but is not the same."""
    used, some = np.unique(shell), vertices[shell[:: len(shell) // SAMPLES + 1]]
    extremes = used[[*vertices[used].argmin(axis=0), *vertices[used].argmax(axis=0)]]
    points = np.vstack([some[:, 0], some.mean(axis=1), vertices[extremes]])
    points = points[_distance(points, vertices[other]) > NEAR]
    return len(points) > 0 and bool((library("igl").fast_winding_number(vertices, other, points) > 0.5).all())


def _oriented(vertices: Floats, faces: Faces) -> tuple[Faces, bool]:
    """Each shell faces outwards, or inwards if it is a cavity: one that lies within a solid shell.

    Also says whether any face may be hidden in the solid.
    """
    shells, closed = _shells(vertices, faces)
    volumes = []
    for k, shell in enumerate(shells):
        corners = vertices[shell]
        volumes.append((_normals(corners) * (corners[:, 0] - corners.mean(axis=(0, 1)))).sum())
        shells[k] = np.ascontiguousarray(shell[:, ::-1] if volumes[-1] < 0 else shell)
    low, high = (np.array([end(vertices[shell], axis=(0, 1)) for shell in shells]) for end in (np.min, np.max))
    depths, may_overlap, larger = np.zeros(len(shells), dtype=int), not closed, np.zeros(len(shells), dtype=bool)
    for k in np.argsort(-np.abs(volumes)):
        may_overlap |= bool((larger & ((low <= high[k] + NEAR) & (high >= low[k] - NEAR)).all(axis=1)).any())
        about = np.flatnonzero(larger & ((low <= low[k] + NEAR) & (high >= high[k] - NEAR)).all(axis=1))
        depths[k] = max((depths[j] + 1 for j in about if _lies_within(vertices, shells[k], shells[j])), default=0)
        larger[k] = True
    return np.vstack(
        [shell[:, ::-1] if depth % 2 else shell for shell, depth in zip(shells, depths, strict=True)]
    ), may_overlap


def _section(triangles: Floats, height: float) -> Floats:
    """The segments at this height, each as an upright triangle that stands on z = 0."""
    above = triangles[:, :, 2] > height
    crosses = above != np.roll(above, -1, axis=1)
    start, end = triangles[crosses], np.roll(triangles, -1, axis=1)[crosses]
    points = start + (end - start) * ((height - start[:, 2]) / (end[:, 2] - start[:, 2]))[:, None]
    upright = (points * (1, 1, 0)).reshape(-1, 2, 3)[:, [0, 1, 1]]
    upright[:, 2, 2] = np.linalg.norm(upright[:, 1] - upright[:, 0], axis=1)
    return upright[upright[:, 2, 2] > 0]


def _off_walls(triangles: Floats, grid: Grid, hair: Floats) -> Floats:
    """Leaves out end caps: faces that are parallel to a wall, and on or beyond it."""
    for a, (lower, upper) in enumerate(zip(grid.lower, grid.upper, strict=True)):
        x, slack = triangles[:, :, a], min(hair[a], 0.003 * grid.spacing[a])
        beyond = (x.max(axis=1) <= lower + slack) | (x.min(axis=1) >= upper - slack)
        triangles = triangles[~(beyond & (np.ptp(x, axis=1) <= hair[a]))]
    return triangles


def _exposed(triangles: Floats, inside: Inside, grid: Grid, hair: float) -> Floats:
    """Leaves out what lies within the solid, where parts overlap or touch. Faces are halved down to the grid's size."""
    d, kept = grid.dimension, []
    reach = np.array(grid.lower) - 3 * max(grid.spacing), np.array(grid.upper) + 3 * max(grid.spacing)
    while len(triangles):
        normals = _normals(triangles)
        sizes = np.linalg.norm(normals, axis=1, keepdims=True)
        triangles, normals = triangles[sizes[:, 0] > 0], (normals / np.where(sizes > 0, sizes, 1))[sizes[:, 0] > 0]
        lengths = np.linalg.norm((np.roll(triangles, -1, axis=1) - triangles)[:, :, :d], axis=2)
        near_box = ((triangles[:, :, :d].max(axis=1) > reach[0]) & (triangles[:, :, :d].min(axis=1) < reach[1])).all(
            axis=1
        )
        centres = triangles.mean(axis=1, keepdims=True)
        points = np.concatenate([centres, 0.95 * triangles + 0.05 * centres], axis=1)
        sides = [inside((points + way * hair * normals[:, None]).reshape(-1, 3)).reshape(-1, 4) for way in (-1, 1)]
        hidden, longest = sides[0] == sides[1], lengths.max(axis=1) / min(grid.spacing)
        halved = near_box & (longest > np.where(hidden.any(axis=1) & ~hidden.all(axis=1), 0.25, 2))
        kept.append(triangles[~halved & ~hidden[:, 0]])
        order = (lengths[halved].argmax(axis=1)[:, None] + np.arange(3)) % 3
        first, second, third = np.moveaxis(np.take_along_axis(triangles[halved], order[:, :, None], axis=1), 1, 0)
        middle = (first + second) / 2
        if d == 2:  # both halves must stand on the plane again
            ends = np.vstack([np.stack([first, middle, middle], axis=1), np.stack([middle, second, second], axis=1)])
            triangles = ends * (1, 1, 0) + [(0, 0, 0), (0, 0, 0), (0, 0, min(grid.spacing))]
        else:
            triangles = np.vstack([np.stack([first, middle, third], axis=1), np.stack([middle, second, third], axis=1)])
    return np.vstack([np.zeros((0, 3, 3)), *kept])
