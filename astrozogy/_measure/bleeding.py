"""Bleed trails that lie below the saturation level, as where the converter clips above the well."""

import numpy as np

from astrozogy._common.arrays import Array, bands
from astrozogy._common.flags import Flag, bits

#: A bleed trail holds this share of the saturation level for at least so many pixels.
TRAIL_LEVEL, TRAIL_LENGTH = 0.5, 6

_SATURATED = bits(Flag.SATURATED)


def flag_bleeding(light: Array, flags: Array) -> None:
    """Flag, in place, the trails that run on from saturated pixels and end abruptly."""
    places = [
        np.flatnonzero(flags[rows] & _SATURATED != 0) + rows.start * flags.shape[1]
        for rows in bands(flags.shape)
        if flags[rows].any()
    ]
    if places:
        y, x = np.divmod(np.concatenate(places), flags.shape[1])
        for step in (1, -1):
            _follow_columns(light, flags, y, x, step)
            _follow_columns(light.T, flags.T, x, y, step)


def _follow_columns(light: Array, flags: Array, y: Array, x: Array, step: int) -> None:
    """Flag trails that leave these saturated pixels in one direction along their columns."""
    ahead = y[:, None] + step * np.arange(1, TRAIL_LENGTH + 1)
    last = (ahead[:, -1] >= 0) & (ahead[:, -1] < len(light))
    last[last] = flags[ahead[last, 0], x[last]] & _SATURATED == 0
    y, x, ahead = y[last], x[last], ahead[last]
    bright = light[ahead, x[:, None]].min(axis=1) > TRAIL_LEVEL * light[y, x]
    for row, column in zip(y[bright], x[bright], strict=True):
        line = np.append(light[row::step, column], [0, 0])
        length = int(np.argmin(line > TRAIL_LEVEL * line[0]))
        # Its last pixel is only partly filled. The light of a star would fade gently.
        if line[length + 1] < TRAIL_LEVEL * line[length - 1] / 2:
            flags[row::step, column][: length + 1] = Flag.SATURATED | Flag.UNUSABLE
