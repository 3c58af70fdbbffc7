"""Compare the depth of coadds of mixed seeing: python benchmarks/coadd_depth.py

Every coadd is searched with its own PSF, as its bright stars show it. The signal-to-noise ratio of
a point source is then the mean response on faint stars over the scatter on blank sky.
"""

import ccdproc
import numpy as np
from scipy import signal

from astrozogy import ProperCoadd
from astrozogy._common.simulation import Moffat, draw, observe, render

SIDE, FRAMES, SKY, FAINT, BRIGHT = 1024, 10, 300.0, 600.0, 1e5
RADIUS = 15
SERIES = {
    "seeing 3 to 4 px": (np.linspace(3, 4, FRAMES), np.ones(FRAMES)),
    "seeing 2.5 to 6 px": (np.linspace(2.5, 6, FRAMES), np.ones(FRAMES)),
    "the same, transparency 0.4 to 1": (
        np.linspace(2.5, 6, FRAMES),
        np.resize([1, 0.4, 0.7], FRAMES),
    ),
}

# Stars lie on whole pixels of a grid, and the middles of its squares are blank.
Y, X = np.mgrid[32:SIDE:48, 32:SIDE:48].reshape(2, -1)
IS_BRIGHT = np.arange(len(X)) % 8 == 0
STARS = np.column_stack([X, Y, np.where(IS_BRIGHT, BRIGHT, FAINT)])


def snr(image):
    """Return the signal-to-noise ratio of a faint star under the image's own matched filter."""
    psf = sum(
        image[y - RADIUS : y + RADIUS + 1, x - RADIUS : x + RADIUS + 1]
        for x, y in zip(X[IS_BRIGHT], Y[IS_BRIGHT], strict=True)
    )
    score = signal.correlate(image, psf, "same")
    offsets = np.mgrid[14:35, 14:35].reshape(2, -1, 1)
    blank = score[(Y + offsets[0]).clip(max=SIDE - 1), (X + offsets[1]).clip(max=SIDE - 1)]
    blank = blank[:, (np.maximum(X, Y) < SIDE - 48)]
    return (score[Y, X][~IS_BRIGHT].mean() - blank.mean()) / blank.std()


def compare(seeing, transparency, rng):
    """Return each method's ratio over the highest that the frames allow."""
    frames = [
        observe(render((SIDE, SIDE), STARS * (1, 1, clear), Moffat(fwhm)), rng, SKY)
        for fwhm, clear in zip(seeing, transparency, strict=True)
    ]
    sharpness = np.array([np.sum(draw(Moffat(fwhm)) ** 2) for fwhm in seeing])
    limit = FAINT * np.sqrt(np.sum(transparency**2 * sharpness) / SKY)

    # ccdproc is given the true sky and flux scales; ProperCoadd is given nothing.
    scaled = [
        ccdproc.CCDData((frame.data - SKY) / clear, unit=frame.unit)
        for frame, clear in zip(frames, transparency, strict=True)
    ]
    weighted = ccdproc.Combiner(scaled)
    weighted.weights = transparency**2
    images = {
        "ProperCoadd": ProperCoadd(frames).combine(),
        "weighted mean": weighted.average_combine(),
        "mean": ccdproc.Combiner(scaled).average_combine(),
        "median": ccdproc.Combiner(scaled).median_combine(),
    }
    return {name: snr(np.asarray(image.data)) / limit for name, image in images.items()}


if __name__ == "__main__":
    for name, conditions in SERIES.items():
        ratios = compare(*conditions, np.random.default_rng(0))
        print(f"{name:32}", *(f"{method} {ratio:.2f} " for method, ratio in ratios.items()))
