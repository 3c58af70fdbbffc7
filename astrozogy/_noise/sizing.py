"""Fit the sizes of the noise terms, on samples of the flux map at and about the static sources."""

from dataclasses import dataclass, replace

import numpy as np

from astrozogy._common.arrays import Array, nearest_pixels, on_frame, stamps
from astrozogy._common.flags import MASKED
from astrozogy._common.frame import Sources
from astrozogy._common.statistics import parabola_vertex
from astrozogy._common.variance_components import (
    CHANGED_SHARE,
    TYPICAL_CHANGE,
    Residuals,
    fit_sizes,
)
from astrozogy._noise.light import LightAtPixels
from astrozogy._noise.static_sky import PEAK_SIGMAS, PROFILE_REACH, subtraction_variance
from astrozogy._noise.term import Term
from astrozogy._noise.tile import Scene

#: The terms grow with the square of a source's flux, so only the brightest show them. So many give
#: a size to 10%.
BRIGHTEST = 55
#: Saturated stars show only their haloes, and so many of them are enough.
BRIGHTEST_MASKED = 15
#: The radius, in FWHM, and the number of samples of each ring about a source.
RINGS = ((0.0, 1), (0.7, 4), (1.4, 6), (2.5, 8), (4.0, 8), (6.5, 8))
#: A sample on a ring is worth this share of an independent value: a shift has two unknowns, and
#: shows in four samples.
RING_WEIGHT = 0.5
#: The share of those samples on which something else changed, and by how many sigmas.
RING_CHANGED_SHARE, RING_CHANGE_SIGMAS = 0.002, 10.0
#: A source with less than this share of point-like light is a host. A peak so many FWHM from its
#: centre is a supernova: a host's own residual would peak at the centre.
POINT_LIKE_SHARE, SUPERNOVA_RANGE = 0.85, (0.3, 2.5)
#: A term is dropped if it adds less than this share to the variance of every sample. If it is real,
#: the threshold on the very brightest stars then falls from 5 to 4.2 sigmas.
NEGLIGIBLE = 0.4


@dataclass(frozen=True)
class _Samples:
    """Unmasked pixels of the flux map, less the changes of their sources. Arrays are (samples,)."""

    x: Array
    y: Array
    #: Whether it is at a source's centre, and not on a ring.
    central: Array
    flux: Array
    #: From the pixels' noise, and from taking out the changes.
    variance: Array
    #: T.
    static: Array
    #: Each term's variance at a size of one, of shape (terms, samples).
    templates: Array


def sized(terms: list[Term], scene: Scene, sources: Sources) -> list[Term]:
    """Return the terms, with a size for each that asks to be fitted, and zero if negligible."""
    expected = np.array([term.expected_size or np.nan for term in terms])
    fitted = np.isfinite(expected)
    if not fitted.any():
        return terms
    masked = nearest_pixels(scene.filtered.flags, sources.x, sources.y) & MASKED > 0
    chosen = np.where(
        masked, np.cumsum(masked) <= BRIGHTEST_MASKED, np.cumsum(~masked) <= BRIGHTEST
    )
    samples = _sample(terms, scene, sources.x[chosen], sources.y[chosen])
    central, variance = samples.central, samples.variance + samples.templates[~fitted].sum(axis=0)

    # A source, or one blended with it, may have changed the samples that its profile reaches.
    x, y = np.asarray([samples.x, samples.y], np.float32) / np.float32(PROFILE_REACH * scene.fwhm)
    owners = np.asarray((x - x[central, None]) ** 2 + (y - y[central, None]) ** 2 < 1, np.float32)
    unrelated = ~central * RING_CHANGE_SIGMAS * np.sqrt(variance)
    residuals = Residuals(
        samples.flux,
        variance,
        changed_share=np.where(central, CHANGED_SHARE, RING_CHANGED_SHARE),
        change_size=np.hypot(TYPICAL_CHANGE * samples.static, unrelated),
        weight=np.where(central, 1, RING_WEIGHT),
        owners=owners,
    )
    sizes = np.ones(len(terms))
    sizes[fitted] = fit_sizes(residuals, samples.templates[fitted], expected[fitted])
    # A stated term is judged against the variance without it.
    others = variance - ~fitted[:, None] * samples.templates
    shares = sizes**2 * np.max(samples.templates / others, axis=1, initial=0)
    return [
        replace(term, size=0.0 if term.droppable and share <= NEGLIGIBLE else float(size))
        for term, size, share in zip(terms, sizes, shares, strict=True)
    ]


def _sample(terms: list[Term], scene: Scene, x: Array, y: Array) -> _Samples:
    """Sample the flux map F on `RINGS` about sources.

    A source's change is taken to be F_0 kappa, with F_0 the flux at its centre or at its supernova.
    It is subtracted from the rings. A star's change stays in its central sample, which alone can
    show the terms in T_p. Until the end, arrays are (sources, samples).
    """
    filtered, shape = scene.filtered, scene.field.shape
    rings = [r * scene.fwhm * np.exp(2j * np.pi * (np.arange(n) + 0.5) / n) for r, n in RINGS]
    offsets = np.concatenate(rings)
    change_x, change_y, supernova = _changes(scene, x, y)
    # One more sample, the last, is the pixel of F_0.
    columns, rows = (
        np.column_stack([np.rint(place)[:, None] + np.rint(steps), np.rint(change)]).astype(int)
        for place, steps, change in ((x, offsets.real, change_x), (y, offsets.imag, change_y))
    )
    used = on_frame(shape, columns, rows, margin=1)
    columns, rows = columns.clip(0, shape[1] - 1), rows.clip(0, shape[0] - 1)
    used &= filtered.flags[rows, columns] & MASKED == 0
    used[:, -1] = False
    central = np.broadcast_to(np.arange(used.shape[1]) == 0, used.shape)

    light = LightAtPixels(scene, columns.ravel(), rows.ravel())
    templates = np.reshape(
        [*(t.template(light) for t in terms), light.extended**2], (len(terms) + 1, *used.shape)
    )
    flux, variance = filtered.flux[rows, columns], filtered.flux_variance[rows, columns]
    subtracted = used[:, :1] & (~central | supernova[:, None])
    kappa = scene.point_sources.profiles.of_each(change_x, change_y, columns, rows)
    kappa = np.divide(kappa, kappa[:, -1:], out=np.zeros(used.shape), where=subtracted)
    variance = variance + subtracted * subtraction_variance(kappa, flux[:, -1:])

    # A term that peaks on the source resembles a change, and is partly taken out with it.
    inner = np.s_[..., : 1 + RINGS[1][1]]
    peaked = np.sum(used[inner] * (templates[..., :1] - templates[inner]), axis=-1) >= 0
    heights = templates[..., -1:] * (peaked | supernova)[..., None]
    templates = (np.sqrt(templates) - kappa * np.sqrt(heights)) ** 2
    templates = templates[:-1] + np.multiply.outer([t.host_share for t in terms], templates[-1])
    return _Samples(
        x=columns[used],
        y=rows[used],
        central=central[used],
        flux=(flux - kappa * flux[:, -1:])[used],
        variance=variance[used],
        static=light.static[used.ravel()],
        templates=templates[:, used],
    )


def _changes(scene: Scene, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Return x and y of each source's change, and whether that is a supernova.

    A star changes at its centre. A host's change is the highest significant peak of |F| near it.
    """
    (height, width), filtered = scene.field.shape, scene.filtered
    columns, rows = np.rint([x.clip(0, width - 1), y.clip(0, height - 1)]).astype(int)
    light = LightAtPixels(scene, columns, rows)
    hosts = np.flatnonzero(light.point_like < POINT_LIKE_SHARE * light.static)

    radius = int(SUPERNOVA_RANGE[1] * scene.fwhm) + 1
    flux = abs(stamps(filtered.flux, columns[hosts], rows[hosts], radius))
    distance = np.hypot(*np.ogrid[-radius : radius + 1, -radius : radius + 1]) / scene.fwhm
    searched = (flux * (distance <= SUPERNOVA_RANGE[1])).reshape(len(hosts), distance.size)
    i, j = np.divmod(searched.argmax(axis=1), len(distance))
    columns, rows = columns[hosts] + j - radius, rows[hosts] + i - radius
    variance = nearest_pixels(filtered.flux_variance, columns, rows)
    k = np.flatnonzero(searched.max(axis=1) ** 2 >= PEAK_SIGMAS**2 * variance)

    # At the rim of the search the peak may lie further out, but it must keep its pixel.
    steps, change_x, change_y = np.arange(-1, 2)[:, None], x.astype(float), y.astype(float)
    step_x, _ = parabola_vertex(*flux[k, i[k], j[k] + steps])
    step_y, _ = parabola_vertex(*flux[k, i[k] + steps, j[k]])
    step_x, step_y = np.clip([step_x, step_y], -0.49, 0.49)
    change_x[hosts[k]], change_y[hosts[k]] = columns[k] + step_x, rows[k] + step_y
    offset = np.hypot(change_x - x, change_y - y)
    return change_x, change_y, offset >= SUPERNOVA_RANGE[0] * scene.fwhm
