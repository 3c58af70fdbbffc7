"""One table of the candidates of many images, grouped into objects."""

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table, vstack

from astrozogy._common.arrays import Array
from astrozogy._measure.exposure import Exposure
from astrozogy._survey.series import as_times
from astrozogy._write.tables import plain_columns

#: Detections within this many FWHM are of one object. At 5 sigma a position is good to about 0.1.
SAME_OBJECT = 0.6


def combined(tables: dict[str, QTable], reference: Exposure) -> QTable:
    """Return every image's candidates on the reference's flux scale, object by object."""
    stack = vstack([_comparable(name, table, reference) for name, table in tables.items()])
    for name in stack.colnames:
        if hasattr(stack[name], "mask"):
            stack[name] = stack[name].filled(np.nan)
    stack = QTable(stack[np.argsort(-abs(stack["significance"]), kind="stable")])
    positions = np.column_stack([stack["reference_x"], stack["reference_y"]])
    objects = group(positions, SAME_OBJECT * np.asarray(stack["fwhm"]), np.asarray(stack["image"]))

    first = {
        "object": objects + 1,
        "detections": np.bincount(objects)[objects],
        "image": stack["image"],
        "time": as_times(stack["mjd"]),
    }
    if reference.wcs is not None:
        first["sky_coord"] = reference.wcs.deepcopy().pixel_to_world(*positions.T)
    elif "ra" in stack.colnames:
        first["sky_coord"] = SkyCoord(stack["ra"], stack["dec"])
    first |= {name: stack[name] for name in ("reference_x", "reference_y")}
    used = {*first, "mjd", "fwhm", "ra", "dec"}
    rest = {name: stack[name] for name in stack.colnames if name not in used}
    return QTable(first | rest)[np.argsort(objects, kind="stable")]


def _comparable(name: str, table: QTable, reference: Exposure) -> Table:
    plain = plain_columns(table)
    for column in plain.colnames:
        if "flux" in column:
            plain[column] = plain[column].value / table.meta["scale"] << reference.unit
    for column, value in {"image": name, **{k: table.meta[k] for k in ("mjd", "fwhm")}}.items():
        plain[column] = np.full(len(plain), value)
    return plain


def group(positions: Array, radii: Array, images: Array) -> Array:
    """Return an object's number for each detection, given strongest first.

    Each detection that is still free starts an object, and claims the nearest free one of every
    other image. Unlike friends of friends, this cannot chain across a crowded field.
    """
    from scipy.spatial import KDTree

    objects = np.full(len(positions), -1)
    known = np.flatnonzero(np.isfinite(positions).all(axis=1))
    tree, widest, count = KDTree(positions[known]), radii.max(initial=0), 0
    for first, position in enumerate(positions):
        if objects[first] >= 0:
            continue
        near = known[tree.query_ball_point(np.nan_to_num(position, nan=-1e9), widest)]
        distances = np.hypot(*(positions[near] - position).T)
        free = (objects[near] < 0) & (distances <= np.maximum(radii[near], radii[first]))
        near = np.append(first, near[free][np.argsort(distances[free], kind="stable")])
        objects[near[np.unique(images[near], return_index=True)[1]]] = count
        count += 1
    return objects
