"""The reports' charts and marked pictures, as SVG, so that a report needs no matplotlib."""

import base64
import struct
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from html import escape

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._show.curves import Curve
from astrozogy._show.pictures import Thumbnail, bin_size

#: A chart's size, and the room that its labels take at the left and the bottom, in CSS pixels.
WIDTH, HEIGHT, LEFT, BOTTOM, MARGIN = 480, 200, 66, 38, 10


def png_uri(levels: Array) -> str:
    """Return 8-bit grey levels as a data URI, with the first row at the bottom."""
    # Each row starts with a zero, which stands for no filter.
    chunks = [
        b"IHDR" + struct.pack(">IIBBBBB", levels.shape[1], levels.shape[0], 8, 0, 0, 0, 0),
        b"IDAT" + zlib.compress(np.pad(levels[::-1], [(0, 0), (1, 0)]).tobytes()),
        b"IEND",
    ]
    content = b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in chunks
    )
    return f"data:image/png;base64,{base64.b64encode(content).decode()}"


@dataclass(frozen=True, eq=False)
class Mark:
    """A numbered circle on the field, which links to a place in the page."""

    number: int
    colour: str
    #: Rows of x and y: one position, or the track of a moving object.
    positions: Array


def field(picture: Thumbnail, marks: Iterable[Mark], caption: str) -> str:
    """Return a figure of a whole frame, with y upward, in coordinates that are its pixels."""
    rows, columns = picture.shape
    height, width = np.multiply(picture.levels.shape, bin_size(picture.shape))
    radius = max(rows, columns) / 60
    parts = [
        f'<image y="{rows - height}" width="{width}" height="{height}" '
        f'href="{png_uri(picture.levels)}"/>'
    ]
    for mark in marks:
        points = [(x + 0.5, rows - y - 0.5) for x, y in mark.positions if np.isfinite(x + y)]
        for x, y in points[:1]:
            # The number goes on the side that is nearer to the middle.
            side, anchor = (1, "start") if x < 0.9 * columns else (-1, "end")
            track = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
            parts.append(
                f'<a href="#object-{mark.number}" style="color:{mark.colour}">'
                f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{radius:.1f}"/><polyline points="{track}"/>'
                f'<text x="{x + 1.3 * side * radius:.1f}" y="{max(y, 1.5 * radius):.1f}" '
                f'text-anchor="{anchor}" font-size="{1.6 * radius:.1f}">{mark.number}</text></a>'
            )
    return (
        f'<figure class="field"><svg viewBox="0 0 {columns} {rows}" role="img" '
        f'aria-label="{escape(caption)}">{"".join(parts)}</svg>'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


class _Axis:
    """A linear scale from values to a chart's coordinates, with round ticks."""

    def __init__(self, values: Array, start: float, stop: float) -> None:
        known = values[np.isfinite(values)]
        low, high = (known.min(), known.max()) if known.size else (0.0, 1.0)
        padding = 0.06 * (high - low) or 0.01 * abs(high) or 1.0
        self.low, self.high, self.start, self.stop = low - padding, high + padding, start, stop

    def __call__(self, values: Array | float) -> Array:
        share = (np.asarray(values) - self.low) / (self.high - self.low)
        return self.start + share * (self.stop - self.start)

    def ticks(self) -> list[tuple[float, str]]:
        """Return the places and labels of three to seven multiples of 1, 2 or 5 times a decade."""
        least = (self.high - self.low) / 7
        steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(least))
        step = steps[steps >= least][0]
        values = step * np.arange(np.ceil(self.low / step), np.floor(self.high / step) + 1)
        return [(float(self(value)), f"{value + 0:.6g}") for value in values]


def scatter(
    x: Array,
    y: Array,
    labels: tuple[str, str],
    *,
    error: Array | float = 0.0,
    filled: Array | bool = True,
    limit: Array | float = np.nan,
    inverted: bool = False,
    zero_line: bool = False,
) -> str:
    """Return a chart of points with error bars, and of triangles at upper limits."""
    x, y, error, filled, limit = np.broadcast_arrays(x, y, error, filled, limit)
    span = np.concatenate([y - error, y + error, limit, [0 if zero_line else np.nan]])
    right, floor = WIDTH - MARGIN, HEIGHT - BOTTOM
    across = _Axis(x, LEFT, right)
    up = _Axis(span, *((MARGIN, floor) if inverted else (floor, MARGIN)))
    parts = [
        *(f'<path class="grid" d="M{at:.1f} {MARGIN}V{floor}"/>' for at, _ in across.ticks()),
        *(f'<path class="grid" d="M{LEFT} {at:.1f}H{right}"/>' for at, _ in up.ticks()),
        *(_text(at, floor + 14, text) for at, text in across.ticks()),
        *(_text(LEFT - 4, at + 4, text, 'class="end"') for at, text in up.ticks()),
        _text((LEFT + right) / 2, HEIGHT - 5, labels[0]),
        _text(-(MARGIN + floor) / 2, 12, labels[1], 'transform="rotate(-90)"'),
        f'<path class="zero" d="M{LEFT} {up(0):.1f}H{right}"/>' if zero_line else "",
    ]
    points = zip(across(x), up(y), up(y - error), up(y + error), filled, up(limit), strict=True)
    for at, middle, low, high, is_filled, bound in points:
        if np.isfinite(at + low) and low != high:
            parts.append(f'<path class="bar" d="M{at:.1f} {low:.1f}V{high:.1f}"/>')
        if np.isfinite(at + middle):
            style = "" if is_filled else ' class="hollow"'
            parts.append(f'<circle{style} cx="{at:.1f}" cy="{middle:.1f}" r="2.6"/>')
        if np.isfinite(at + bound):
            parts.append(f'<path class="limit" d="M{at - 4:.1f} {bound:.1f}h8l-4 7z"/>')
    return (
        f'<svg class="chart" viewBox="0 0 {WIDTH} {HEIGHT}" role="img" '
        f'aria-label="{escape(labels[1])} against {escape(labels[0])}">{"".join(parts)}</svg>'
    )


def light_curve(time: Array, time_label: str, curve: Curve) -> str:
    """Return the chart of a light curve."""
    return scatter(
        time,
        curve.value,
        (time_label, curve.label),
        error=curve.error,
        filled=curve.detected,
        limit=curve.limit if curve.in_magnitudes else np.nan,
        inverted=curve.in_magnitudes,
        zero_line=not curve.in_magnitudes,
    )


def zero_point_residuals(magnitude: Array, residual: Array, used: Array, band: str) -> str:
    """Return the chart of a catalogue's stars about the zero point, with its caption."""
    reach = residual_range(residual, used)
    labels = f"{band} in the catalogue", "Catalogue minus fit (mag)"
    chart = scatter(magnitude, residual.clip(-reach, reach), labels, filled=used, zero_line=True)
    return (
        f'{chart}<p class="meaning">Hollow points are outliers, which were left out; far ones are '
        "drawn at the edge. A slope shows a detector that is not linear, or a wrong sky.</p>"
    )


def residual_range(residual: Array, used: Array) -> float:
    """Return how far from zero a plot of residuals reaches, so that outliers do not squash it."""
    return 2 * float(abs(residual[used]).max(initial=0.025))


def _text(x: float, y: float, text: str, attributes: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" {attributes}>{escape(text)}</text>'
