"""The public face of a subtraction."""

from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from astropy.nddata import CCDData

from astrozogy._calibrate.catalog import as_catalog
from astrozogy._common.arrays import Array
from astrozogy._common.errors import InputError
from astrozogy._common.options import positive
from astrozogy._hooks.manager import Hooks
from astrozogy._measure.exposure import StarPSF, exposure_of, measurements_of
from astrozogy._register.plugin import StarRegistration
from astrozogy._subtract import products, tables
from astrozogy._subtract.diagnostics import Diagnostics, diagnose
from astrozogy._subtract.inputs import Inputs
from astrozogy._subtract.lazy import LazySubtraction
from astrozogy._subtract.options import SubtractionOptions
from astrozogy._write.multi_extension import write_product

if TYPE_CHECKING:
    from astropy.table import QTable
    from matplotlib.figure import Figure


class ProperSubtraction:
    """The optimal difference of two images, and what changed between them.

    Whatever is not given is measured from the images. Each product is worked out when it is first
    asked for, and kept: copy one before you change it. Positions are 0-based (x, y) on the
    products' grid.

    Parameters
    ----------
    new, reference : CCDData, NDData, array, Quantity, HDU, HDUList, path, Exposure or ProperCoadd
        The two images. They are never changed.
    registration : {"auto", "wcs", "stars", "none"}, optional
        How to align them. ``"auto"`` starts from the WCS if it is usable, and checks and refines
        it on stars.
    flux_ratio : float, optional
        Beta, F_n / F_r: a star's flux in the new image over that in the reference. Units that
        can be converted to each other are converted first.
    astrometric_rms : float, (float, float), array or pair of arrays, optional
        The rms of static sources' shifts along x and y, in pixels, as `diagnostics` reports it.
        With ``refine=False`` it is the sigma_x and sigma_y of equations 30 and 32.
    refine : bool, optional
        If false, use the paper's formulae with no fitted correction or measured noise, and seek no
        defects. Masked pixels are still inpainted.
    grid : {"new", "reference"}, optional
        Whose pixels the products are on. Their unit and flux scale are always the new image's.
    catalog : astropy.table.Table or path, optional
        Stars with sky positions and magnitudes, which give the zero point in place of the headers.
    band : str, optional
        The catalogue's column of magnitudes.
    color : (str, str), optional
        Two columns, whose difference gets a colour term. Magnitudes are then those of a source of
        zero colour.
    plugins : sequence, optional
        Objects that implement hooks, or the names of installed plugins.
    tile_size : int, optional
        The longest side of the tiles that are filtered, in pixels. It affects speed alone.
    workers : int, optional
        The number of threads. The default is one for each core that the process may use, and
        fewer for a small image.
    progress : bool, optional
        Whether to show progress on a terminal.

    Examples
    --------
    >>> import numpy as np
    >>> from astrozogy import Exposure, ProperSubtraction
    >>> new, reference = np.random.default_rng(0).normal(100, 1, (2, 64, 64))
    >>> y, x = np.indices(new.shape)
    >>> new += 20 * np.exp(-((x - 30) ** 2 + (y - 20) ** 2) / 3.25)
    >>> subtraction = ProperSubtraction(
    ...     Exposure(new, psf=3.0), Exposure(reference, psf=3.0), registration="none", flux_ratio=1
    ... )
    >>> for row in subtraction.find_candidates():
    ...     print(row["kind"], round(row["x"]), round(row["y"]))
    point_source 30 20
    """

    def __init__(
        self,
        new: Any,
        reference: Any,
        *,
        registration: Literal["auto", "wcs", "stars", "none"] = "auto",
        flux_ratio: float | None = None,
        astrometric_rms: Any = None,
        refine: bool = True,
        grid: Literal["new", "reference"] = "new",
        catalog: Any = None,
        band: str | None = None,
        color: tuple[str, str] | None = None,
        plugins: Any = (),
        tile_size: int | None = None,
        workers: int | None = None,
        progress: bool = False,
    ) -> None:
        hooks = Hooks(plugins, [StarPSF(), StarRegistration(registration)])
        options = SubtractionOptions(
            registration, flux_ratio, astrometric_rms, bool(refine), grid, hooks.plugins,
            tile_size, workers, progress, as_catalog(catalog, band, color),
        )  # fmt: skip
        self._job = LazySubtraction(Inputs(new, reference), hooks, options)

    def __repr__(self) -> str:
        new, reference = self._job.exposures
        title = f"<ProperSubtraction: {new.name} minus {reference.name}>"
        return f"{title}\n{self.diagnostics}" if self._job.is_subtracted else title

    @property
    def difference(self) -> CCDData:
        """D / F_D, in the new image's unit and flux scale, positive where that is brighter.

        It has an ``uncertainty`` with source noise, a ``mask``, ``flags`` (see `Flag`), P_D at the
        centre as ``psf``, a ``wcs`` and a header of provenance.
        """
        return self._job.once(products.difference)

    @property
    def significance(self) -> CCDData:
        """S_corr: the significance of a point source at each pixel, in sigmas (equation 25)."""
        return self._job.once(products.significance)

    @property
    def score(self) -> CCDData:
        """S, the matched-filtered difference (equation 12), with its uncertainty."""
        return self._job.once(products.score)

    @property
    def flux(self) -> CCDData:
        """S / F_S: the flux of a point source at each pixel (equation 41), with its uncertainty."""
        return self._job.once(products.flux)

    @property
    def flux_ratio(self) -> float:
        """Beta, F_n / F_r, at the centre of the field."""
        return self._job.flux_ratio

    @property
    def diagnostics(self) -> Diagnostics:
        """What was measured on the way, and how good the result is."""
        return self._job.once(diagnose)

    def psf_at(self, x: float, y: float, of: Literal["sky", "new", "reference"] = "sky") -> Array:
        """Return how something small looks in the difference.

        Parameters
        ----------
        x, y : float
            Where it is.
        of : {"sky", "new", "reference"}, optional
            A point source on the sky (P_D), or one pixel of either image (P_DN or P_DR).

        Returns
        -------
        numpy.ndarray
            A square of odd side and unit sum, centred on its middle pixel.
        """
        if of not in ("sky", "new", "reference"):
            raise InputError(f"of={of!r} is not known. Pass 'sky', 'new' or 'reference'.")
        if np.ndim(x) or np.ndim(y) or not np.isfinite([x, y]).all():
            raise InputError(f"({x}, {y}) is not a position. Pass two numbers.")
        stamp = getattr(self._job.outcome.field.at(x, y), "psf" if of == "sky" else of)
        return stamp / stamp.sum()

    def find_candidates(self, threshold: float = 5.0) -> "QTable":
        """Return what changed, strongest first, one row for each object.

        Parameters
        ----------
        threshold : float, optional
            The least significance, of either sign, in sigmas.

        Returns
        -------
        astropy.table.QTable
            ``x``, ``y``, ``sky_coord`` (given a WCS), ``significance``, ``flux``, ``flux_err``,
            ``kind``, the evidence for that kind, and ``flags``. The rows to follow up are those
            of kind ``"point_source"``.
        """
        return tables.candidates(self._job, positive("threshold", threshold))

    def forced_photometry(self, positions: Any) -> "QTable":
        """Return the change in flux of point sources at given positions.

        Parameters
        ----------
        positions : array-like of shape (N, 2), or SkyCoord
            Pixels as (x, y), or places on the sky.

        Returns
        -------
        astropy.table.QTable
            ``flux``, ``flux_err`` and ``flags`` for each, with NaN where nothing can be measured.
        """
        return tables.photometry(self._job, positions)

    def fit_motion(self, positions: Any) -> "QTable":
        """Fit a change of flux and a shift to stars at given positions (section 3.4).

        Parameters
        ----------
        positions : array-like of shape (N, 2), or SkyCoord
            Pixels as (x, y), or places on the sky.

        Returns
        -------
        astropy.table.QTable
            ``flux``, ``dx`` and ``dy``, each new minus reference, with errors.
        """
        return tables.motion(self._job, positions)

    def write(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write the products to one FITS file, whole or not at all.

        ``CCDData.read(path)`` opens it as the difference. S_corr, and the flux and its error, are
        in the extensions ``SIGNIFICANCE``, ``FLUX`` and ``FLUX_ERR``.

        Parameters
        ----------
        path : path-like
            The file.
        overwrite : bool, optional
            Whether to replace it if it exists.
        """
        extras = {"SIGNIFICANCE": self.significance, "FLUX": self.flux}
        write_product(path, self.difference, extras, overwrite)

    def plot(self) -> "Figure":
        """Show the new image, the reference, D and S_corr, with the candidates marked.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from astrozogy._show.figures import draw_overview

        return draw_overview(self._job.view(), self.find_candidates())


def job_of(subtraction: ProperSubtraction) -> LazySubtraction:
    """Return what lies behind the public class, for the steps that are built on it."""
    return subtraction._job


def with_added_light(subtraction: ProperSubtraction, added: Array) -> ProperSubtraction:
    """Return the same subtraction with light added to the new image."""
    new, reference = job_of(subtraction).exposures
    known = measurements_of(new)
    changed = exposure_of(replace(known.image, data=new.data + added), known.options)
    return ProperSubtraction(changed, reference, **vars(job_of(subtraction).options))
