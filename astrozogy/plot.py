"""Figures, which need matplotlib, and the HTML report, which does not.

Each figure is returned without pyplot's knowing of it. A notebook displays it, ``savefig`` writes
it, and ``show`` opens a window.
"""

from astrozogy._show.curves import lightcurves
from astrozogy._subtract.plotting import cutouts, overview, psfs, write_report, zero_point

__all__ = ["cutouts", "lightcurves", "overview", "psfs", "write_report", "zero_point"]
