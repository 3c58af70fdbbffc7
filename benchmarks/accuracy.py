"""Subtract simulated pairs with no options, and compare with the truth."""

import argparse
from dataclasses import dataclass, replace

import numpy as np
from scenes import CROWDED, ORDINARY, RADIUS, Camera, damage, print_table, stars
from scipy.signal import fftconvolve

from astrozogy import ProperSubtraction
from astrozogy._common.arrays import box_around, cut

#: One transient goes in each square of this side, at a signal-to-noise ratio in this range.
SPACING, FAINTEST, BRIGHTEST = 100, 8.0, 40.0


@dataclass(frozen=True)
class Recipe:
    fwhm: tuple[float, float] = (3.6, 2.8)
    density: int = ORDINARY
    widening: float = 0.0
    hosts: bool = False
    damaged: bool = False
    #: Each star's own change in the new image: pixels along each axis, and a share of its flux.
    jitter: float = 0.0
    flicker: float = 0.0


RECIPES = {
    "plain": Recipe(),
    "varying": Recipe(widening=0.25),
    "crowded": Recipe(density=CROWDED),
    "hosts": Recipe(hosts=True),
    "undersampled": Recipe(fwhm=(1.8, 1.6)),
    "damaged": Recipe(damaged=True),
    "scintillation": Recipe(jitter=0.08, flicker=0.02),
}


def simulate(recipe, size, rng):
    """Return the pair, the transients' x, y and flux, and the least error that a flux can have."""
    new = Camera(size, recipe.fwhm[0], widening=recipe.widening)
    reference = Camera(size, recipe.fwhm[1], depth=4.0, shift=(3.3, -2.6))
    cameras = new, reference
    centres = np.arange(SPACING / 2, size - SPACING / 3, SPACING)
    places = np.stack(np.meshgrid(centres, centres), -1).reshape(-1, 2)
    places += rng.uniform(-SPACING / 5, SPACING / 5, places.shape)

    static = stars(size, recipe.density, rng)
    changes = rng.normal(size=static.shape) * [recipe.jitter, recipe.jitter, recipe.flicker]
    changes[:, 2] *= static[:, 2]
    lights = [new.light(static + changes), reference.light(static)]
    if recipe.hosts:
        for place in places:
            add_galaxy(cameras, lights, place + rng.normal(0, 2, 2), rng)

    ratios = FAINTEST * (BRIGHTEST / FAINTEST) ** rng.uniform(size=len(places))
    fluxes = ratios * [ideal_error(cameras, lights, place) for place in places]
    transients = np.column_stack([places, fluxes])
    lights[0] += replace(new, sky=0).light(transients)
    errors = np.array([ideal_error(cameras, lights, place) for place in places])

    pair = [camera.expose(light, rng) for camera, light in zip(cameras, lights, strict=True)]
    if recipe.damaged:
        for camera, image in zip(cameras, pair, strict=True):
            damage(image.data, camera.depth, rng)
    return pair, transients, errors


def add_galaxy(cameras, lights, place, rng, reach=80):
    """Add an inclined exponential disc to both images."""
    scale, flattening, angle = rng.uniform([2, 0.4, 0], [7, 1, np.pi])
    flux = 10 ** rng.uniform(4.3, 5.7)
    offsets = np.arange(-reach, reach + 1)
    turned = (offsets + 1j * offsets[:, None]) * np.exp(1j * angle)
    disc = np.exp(-np.hypot(turned.real, turned.imag / flattening) / scale)
    for camera, light in zip(cameras, lights, strict=True):
        x, y = camera.place(place).tolist()
        seen = fftconvolve(disc / disc.sum(), camera.star(x, y), "same")
        whole = slice(reach - round(y), reach - round(y) + camera.size)
        across = slice(reach - round(x), reach - round(x) + camera.size)
        light += flux * camera.depth * cut(seen, (whole, across))


def ideal_error(cameras, lights, place):
    """Return the flux error of equation 43, given the true PSFs and the true photon noise."""
    psfs, variances = [], []
    for camera, light in zip(cameras, lights, strict=True):
        x, y = camera.place(place).tolist()
        psfs.append(np.fft.fft2(camera.star(x, y).astype(float)))
        variances.append(cut(light, box_around(x, y, RADIUS), np.median(light[::16, ::16])))
        variances[-1] /= camera.depth**2
    (p_n, p_r), (var_n, var_r) = psfs, (np.median(variance) for variance in variances)
    denominator = var_n * abs(p_r) ** 2 + var_r * abs(p_n) ** 2 + 1e-20
    weights = [np.fft.ifft2(a * abs(b) ** 2 / denominator).real for a, b in (psfs, psfs[::-1])]
    total = sum(np.sum(w**2 * variance) for w, variance in zip(weights, variances, strict=True))
    return np.sqrt(total) / np.mean(abs(p_n * p_r) ** 2 / denominator)


def grade(recipe, size, seed):
    """Return the cells of one scene's row."""
    pair, transients, ideal = simulate(recipe, size, np.random.default_rng(seed))
    subtraction = ProperSubtraction(*pair)
    table = subtraction.find_candidates()
    points = table[table["kind"] == "point_source"]
    x, y, truth = transients.T
    near = np.hypot(points["x"] - x[:, None], points["y"] - y[:, None]) < recipe.fwhm[0]
    near &= points["significance"] > 0

    forced = subtraction.forced_photometry(transients[:, :2])
    measured = np.isfinite(forced["flux"])
    flux, error = (forced[name].value[measured] for name in ("flux", "flux_err"))
    truth, ideal = truth[measured], ideal[measured]
    significance = np.asarray(forced["significance"])[measured]
    weights = (truth / ideal) ** 2
    return [
        f"{near.any(axis=1).sum()} of {len(transients)}",
        str(len(points) - near.any(axis=1).sum()),
        str(len(table) - len(points)),
        f"{np.average(significance / (truth / ideal), weights=weights):.1%}",
        f"{np.average(flux / truth, weights=weights) - 1:+.1%}",
        f"{np.sqrt(np.mean(((flux - truth) / error) ** 2)):.2f}",
    ]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1024, help="pixels along a side")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scenes", nargs="+", choices=RECIPES, default=list(RECIPES))
    options = parser.parse_args(arguments)
    print_table(
        ["Scene", "Found", "False", "Set aside", "Depth", "Flux bias", "Pull"],
        [[name, *grade(RECIPES[name], options.size, options.seed)] for name in options.scenes],
    )


if __name__ == "__main__":
    main()
