"""Plugins that ship with the package. None of them acts unless it is named in ``plugins=``."""

from astrozogy.plugins._colour_refraction import ColourRefraction
from astrozogy.plugins._flat_field import FlatFieldNoise
from astrozogy.plugins._psfs import EPSF, MoffatPSF, PSFEx
from astrozogy.plugins._resampling import Reproject

__all__ = ["EPSF", "ColourRefraction", "FlatFieldNoise", "MoffatPSF", "PSFEx", "Reproject"]
