"""Figures that need neither pyplot nor a screen. The one module that imports matplotlib."""

import io
from typing import Any

from astrozogy._common.errors import MissingExtraError

try:
    from matplotlib.colors import AsinhNorm
    from matplotlib.figure import Figure
except ImportError as error:
    raise MissingExtraError(
        "Figures need matplotlib. Install it with `pip install matplotlib`."
    ) from error

__all__ = ["AsinhNorm", "Canvas", "add_scale"]


class Canvas(Figure):
    """A figure that a notebook displays, and that can open its own window."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()

    def show(self, warn: bool = True) -> None:
        """Hand the figure to pyplot, and show it."""
        from matplotlib import pyplot

        pyplot.figure(FigureClass=lambda **_: self)  # type: ignore[arg-type]
        pyplot.show()


def add_scale(image: Any, label: str, ticks: list[float] | None = None) -> None:
    """Put a colour bar beside an image."""
    style = {"label": label, "ticks": ticks, "shrink": 0.85, "format": "{x:g}"}
    image.figure.colorbar(image, ax=image.axes, **style).minorticks_off()
