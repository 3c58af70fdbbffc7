"""Add up the noise terms, take out the hosts' residuals, and divide (equation 25)."""

import numpy as np

from astrozogy._common.arrays import Array, bands, clip, frame_array, grow, within
from astrozogy._common.flags import MASKED, Flag, bits
from astrozogy._common.threads import thread_map
from astrozogy._common.tiling import Piece
from astrozogy._filter.maps import HostResiduals, Maps
from astrozogy._noise.hosts import HostTile, fit_host_residual, host_pixels, ring_offsets
from astrozogy._noise.light import LightInBox
from astrozogy._noise.term import Term, host_size
from astrozogy._noise.tile import Scene

#: Shares of the variance are measured on every so many pixels along each axis.
SHARE_STRIDE = 8


def significance_maps(
    terms: list[Term], scene: Scene, pieces: list[Piece]
) -> tuple[Maps, dict[str, float]]:
    """Return the finished maps, and each term's rms over that of the pixels' own noise.

    The scene's arrays are handed over to the maps, and it must not be used afterwards.
    """
    filtered, shape, offsets = scene.filtered, scene.field.shape, ring_offsets(scene.fwhm)
    terms = [term for term in terms if term.size]
    size = host_size(terms)
    # The built-in terms look one pixel to each side, and a plugin's as far as the kernels reach.
    margin = 1 if all(term.built_in for term in terms) else scene.field.radius
    margin += offsets.max() if size else 0
    error = frame_array(shape)

    def add_up(piece: Piece) -> tuple[Array, Array, Array]:
        """Fill in a tile's error. Return the shares, and its hosts' flat indices and residuals."""
        box = clip(grow(piece.box, margin), shape)
        light, core = LightInBox(scene, box), within(piece.box, box)
        variance, shares = _total_variance(terms, light)
        x, y = pixels = np.zeros((2, 0), int)
        if size:
            x, y = pixels = host_pixels(light.extended, variance, core, size)
        fitted = np.zeros((2, 0))
        if len(x):
            flux, usable = filtered.flux[box].copy(), filtered.flags[box] & MASKED == 0
            tile = HostTile(flux, variance, light.extended, light.point_like, usable)
            kappa = scene.point_sources.profiles.at(piece.cell, *offsets)
            fitted = fit_host_residual(tile, pixels, offsets, kappa, size)
            variance[y, x] += fitted[1]
        np.sqrt(variance[core], out=error[piece.box])
        return shares, (y + box[0].start) * shape[1] + x + box[1].start, fitted

    shares, pixels, fitted = zip(*thread_map(add_up, pieces), strict=True)
    order = np.argsort(places := np.concatenate(pixels), kind="stable")
    hosts = HostResiduals(places[order], shape[1], np.hstack(fitted, dtype=np.float32)[:, order])
    filtered.flux.reshape(-1)[hosts.pixels] -= hosts.values[0]
    significance = filtered.flux_variance

    def divide(band: slice) -> None:
        np.divide(filtered.flux[band], error[band], out=significance[band])
        if (absent := filtered.flags[band] & bits(Flag.NO_DATA) > 0).any():
            significance[band][absent] = filtered.difference[band][absent] = 0

    thread_map(divide, bands(shape))
    maps = Maps(
        difference=filtered.difference,
        difference_error=filtered.difference_error,
        flux=filtered.flux,
        flux_error=error,
        significance=significance,
        reference_flux=filtered.reference_flux,
        flags=filtered.flags,
        responses=scene.field,
        fwhm=scene.fwhm,
        hosts=hosts,
    )
    rms = np.sqrt(np.mean(shares, axis=0)).tolist()
    return maps, {term.term.name: share for term, share in zip(terms, rms, strict=True)}


def _total_variance(terms: list[Term], light: LightInBox) -> tuple[Array, Array]:
    """Return the variance of the flux map in a box, and each term's mean over the pixels' own."""
    own, thin = (
        light.scene.filtered.flux_variance[light.pixels],
        np.s_[::SHARE_STRIDE, ::SHARE_STRIDE],
    )
    total, shares = own.copy(), np.zeros(len(terms))
    for k, term in enumerate(terms):
        variance = np.float32(term.size**2) * term.template(light)
        total += variance
        shares[k] = np.mean(variance[thin] / own[thin])
    return total, shares
