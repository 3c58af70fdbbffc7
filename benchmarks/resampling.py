"""Compare our resampling with reproject's: python benchmarks/resampling.py"""

import time

import numpy as np
from astropy.wcs import WCS
from reproject import reproject_interp

from astrozogy._common.frame import Frame
from astrozogy._common.psf import ConstantPSF
from astrozogy._common.simulation import Moffat, draw, render
from astrozogy._common.threads import using_workers
from astrozogy._register.alignment import align
from astrozogy._register.celestial import wcs_registration

PROFILE, SIDE = Moffat(3.0), 2048


def tangent_wcs(shift=0.0, degrees=0.0):
    wcs = WCS(naxis=2)
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    wcs.wcs.ctype, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [33 + shift, 33 + shift]
    wcs.wcs.cd = np.array([[-cos, sin], [sin, cos]]) / 3600
    return wcs


def ours(image, wcs):
    image = image.astype(np.float32)
    flags = np.zeros(image.shape, np.uint8)
    frame = Frame("image", image, np.ones_like(image), flags, ConstantPSF(draw(PROFILE)))
    with using_workers(1):
        return align(frame, wcs_registration(wcs, tangent_wcs()), image.shape).pixels


def theirs(order):
    options = {"order": order, "roundtrip_coords": False, "return_footprint": False}
    return lambda image, wcs: reproject_interp((image, wcs), tangent_wcs(), image.shape, **options)


def main():
    truth = render((65, 65), [32, 32, 1], PROFILE)
    noise = np.random.default_rng(0).normal(size=(SIDE, SIDE)).astype(np.float32)
    methods = {"Lanczos": ours, "bilinear": theirs(1), "cubic": theirs(3), "quintic": theirs(5)}
    for name, resample in methods.items():
        worst = 0.0
        for shift in np.arange(0.1, 1, 0.1):
            star = render(truth.shape, [32 + shift, 32 + shift, 1], PROFILE)
            error = np.abs(resample(star, tangent_wcs(shift)) - truth)
            worst = max(worst, np.nanmax(error) / truth.max())
        seconds = []
        for _ in range(3):
            start = time.process_time()
            resample(noise, tangent_wcs(0.3, 0.7))
            seconds.append(time.process_time() - start)
        print(f"{name:9} worst error {worst:.2%} of the peak, {min(seconds):.2f} CPU seconds")


if __name__ == "__main__":
    main()
