"""Add up the noise terms, take out the hosts' residuals, and divide (equation 25)."""

import numpy as np

from astrozogy._common.arrays import Array, clip, frame_array, grow, within
from astrozogy._common.flags import Flag, bits
from astrozogy._common.threads import thread_map
from astrozogy._common.tiling import Piece
from astrozogy._filter.maps import HostResiduals, Maps
from astrozogy._noise.hosts import fit_host_residual, ring_offsets
from astrozogy._noise.term import Term
from astrozogy._noise.terms import FluxRatioError, FluxScatter, HostResidual
from astrozogy._noise.tile import Scene, Tile

#: Shares of the variance are measured on every so many pixels along each axis.
SHARE_STRIDE = 8


def significance_maps(
    terms: list[Term], scene: Scene, pieces: list[Piece]
) -> tuple[Maps, dict[str, float]]:
    """Return the finished maps, and each term's rms over that of the pixels' own noise.

    The scene's arrays are handed over to the maps, and it must not be used afterwards.
    """
    filtered, shape, offsets = scene.filtered, scene.field.shape, ring_offsets(scene.fwhm)
    host_size = _host_size(terms)
    terms = [term for term in terms if term.size and not isinstance(term.term, HostResidual)]
    # The built-in terms look one pixel to each side, and a plugin's as far as the kernels reach.
    margin = 1 if all(term.built_in for term in terms) else scene.field.radius
    margin += offsets.max() if host_size else 0
    error = frame_array(shape)

    def add_up(piece: Piece) -> tuple[list[float], Array, Array]:
        box = clip(grow(piece.box, margin), shape)
        tile, core = Tile(scene, box, in_flux_units=True), within(piece.box, box)
        total, shares = filtered.flux_variance[box].copy(), []
        thin = (slice(None, None, SHARE_STRIDE),) * 2
        own = total[thin].copy()
        for term in terms:
            variance = np.broadcast_to(term.variance(scene, box, tile), tile.shape)
            total += np.float32(term.size**2) * variance
            shares.append(term.size**2 * np.mean(variance[thin] / own))

        (x, y), fitted = np.zeros((2, 0), int), np.zeros((2, 0))
        if host_size:
            extended = np.maximum(tile.score_static - tile.score_point_like, 0)
            planes = filtered.flux[box], total, extended, tile.score_point_like
            profile, flags = (
                scene.point_sources.profiles.at(piece.cell, *offsets),
                filtered.flags[box],
            )
            (x, y), fitted = fit_host_residual(planes, flags, core, offsets, profile, host_size)
            total[y, x] += fitted[1]
        np.sqrt(total[core], out=error[piece.box])
        return shares, (y + box[0].start) * shape[1] + x + box[1].start, fitted

    shares, pixels, fitted = zip(*thread_map(add_up, pieces), strict=True)
    order = np.argsort(places := np.concatenate(pixels), kind="stable")
    hosts = HostResiduals(places[order], shape[1], np.hstack(fitted, dtype=np.float32)[:, order])
    filtered.flux.reshape(-1)[hosts.pixels] -= hosts.values[0]
    significance = filtered.flux_variance

    def divide(piece: Piece) -> None:
        box = piece.box
        np.divide(filtered.flux[box], error[box], out=significance[box])
        if (absent := filtered.flags[box] & bits(Flag.NO_DATA) > 0).any():
            significance[box][absent] = filtered.difference[box][absent] = 0

    thread_map(divide, pieces)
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


def _host_size(terms: list[Term]) -> float:
    """Return the fractional rms of the hosts' residuals, to which stars' errors add."""
    fitted = [t.size for t in terms if isinstance(t.term, HostResidual | FluxScatter)]
    stated = [t.term.error for t in terms if isinstance(t.term, FluxRatioError)]
    return float(np.linalg.norm(fitted + stated))
