"""What follows from a registration: its inverse, its footprint and its local shape."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from astrozogy._common.arrays import Array, Shape, on_frame
from astrozogy._register.registration import Registration, Transform

#: Newton's method gains digits fast on any map that is smooth enough to resample through.
NEWTON_STEPS = 8
#: An inverse is sought until its steps are this small. Far from a frame a distortion may have none,
#: or a false one, so it counts only if it leads back to within so many pixels.
SETTLED_PIXELS, ROUND_TRIP_PIXELS = 1e-5, 0.01


@dataclass(frozen=True, eq=False)
class _Chain:
    first: Transform
    second: Transform

    def __call__(self, x: Array, y: Array) -> tuple[Array, Array]:
        return self.second(*self.first(x, y))


def chained(first: Registration, second: Registration) -> Registration:
    """Return the map that applies one and then the other, with the second's statistics."""
    return replace(second, transform=_Chain(first, second))


def spread_over(shape: Shape, count: int = 9) -> tuple[Array, Array]:
    """Return x and y of count x count positions from corner to corner of a frame."""
    row, column = np.divmod(np.arange(count**2), count)
    return column * (shape[1] - 1) / (count - 1), row * (shape[0] - 1) / (count - 1)


def jacobian(transform: Transform, x: Array, y: Array) -> Array:
    """Return the 2 x 2 matrix of derivatives at each of some positions."""
    steps = np.array([[0.5, -0.5, 0, 0], [0, 0, 0.5, -0.5]])[:, :, None]
    mapped = np.reshape(transform((x + steps[0]).ravel(), (y + steps[1]).ravel()), (2, 4, -1))
    return np.moveaxis(mapped[:, ::2] - mapped[:, 1::2], -1, 0)


def to_target(
    registration: Registration, x: ArrayLike, y: ArrayLike, shape: Shape
) -> tuple[Array, Array]:
    """Return where an exposure's positions lie on a target of this shape, or NaN if nowhere."""
    goal = np.array(np.broadcast_arrays(x, y), float)
    wanted = goal.reshape(2, -1)
    seeds = np.array(spread_over(shape))
    distance = np.hypot(*(np.array(registration(*seeds))[:, None] - wanted[..., None]))
    found = seeds[:, np.argmin(np.nan_to_num(distance, nan=np.inf), axis=1)]
    for _ in range(NEWTON_STEPS):
        dx, dy = wanted - registration(*found)
        if not np.any(np.hypot(dx, dy) > SETTLED_PIXELS):
            break
        (a, b), (c, d) = np.moveaxis(jacobian(registration, *found), 0, -1)
        with np.errstate(divide="ignore", invalid="ignore"):
            found += np.array([d * dx - b * dy, a * dy - c * dx]) / (a * d - b * c)
        found[~np.isfinite(found)] = np.nan
    found[:, ~(np.hypot(dx, dy) < ROUND_TRIP_PIXELS)] = np.nan
    return found[0].reshape(goal.shape[1:]), found[1].reshape(goal.shape[1:])


def footprint(registration: Registration, exposure: Shape, target: Shape) -> tuple[Array, Array]:
    """Return the target's x and y of points all over an exposure, its edges included."""
    x, y = to_target(registration, *spread_over(exposure), target)
    return x[np.isfinite(x)], y[np.isfinite(x)]


def overlap(registration: Registration, exposure: Shape, target: Shape) -> tuple[Array, Array]:
    """Return the target's x and y of points spread over what two frames share, if anything."""
    x, y = spread_over(target, 17)
    shared = on_frame(exposure, *registration(x, y))
    if shared.mean() > 0.25:
        return x[shared], y[shared]
    # A small overlap holds few of the target's points, so the exposure's are added.
    more_x, more_y = to_target(registration, *spread_over(exposure, 17), target)
    more = on_frame(target, more_x, more_y)
    return np.append(x[shared], more_x[more]), np.append(y[shared], more_y[more])


def pixel_ratio(registration: Registration, x: Array, y: Array) -> float:
    """Return the side of a target's pixel in the exposure's, sqrt|det J|, near positions."""
    (a, b), (c, d) = np.moveaxis(jacobian(registration, x[:9], y[:9]), 0, -1)
    return float(np.sqrt(np.nanmedian(np.abs(a * d - b * c))))


def whole_pixel_matrix(points: Array, mapped: Array, tolerance: float) -> Array | None:
    """Return the flip, quarter turn and whole-pixel shift that a sampled map amounts to, if any.

    Both arrays have a row of x and a row of y.
    """
    if not np.isfinite(mapped).all():
        return None
    offsets = [values - values.mean(axis=1, keepdims=True) for values in (points, mapped)]
    turn = np.round(np.linalg.lstsq(offsets[0].T, offsets[1].T)[0].T)
    shifts = mapped - turn @ points
    shift = np.round(shifts.mean(axis=1, keepdims=True))
    if np.array_equal(turn @ turn.T, np.eye(2)) and np.hypot(*(shifts - shift)).max() <= tolerance:
        return np.hstack([turn, shift])
    return None
