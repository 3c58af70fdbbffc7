"""Time and memory at ten times the pixels, stars, candidates and frames."""

import argparse
from functools import partial

from scenes import CROWDED, print_table
from speed import coadd, in_child, nothing_given, pair, series

FACTOR = 10


def pixels(size, factor):
    return pair(round(size * factor**0.5), widening=0.25)


def stars(size, factor):
    return pair(size // 2, density=CROWDED * factor / FACTOR)


def candidates(size, factor):
    return pair(size // 2, transient_density=100 * factor)


def frames(size, factor):
    return series(size // 4, count=10 * factor)


CASES = {pixels: nothing_given, stars: nothing_given, candidates: nothing_given, frames: coadd}


def row(scene, size, repeats):
    cells = [scene.__name__]
    for factor in (1, FACTOR):
        seconds, peak = in_child(partial(scene, factor=factor), CASES[scene], size, repeats)
        cells += [f"{seconds:.2f}", f"{peak:.2f}"]
    return cells


def main(arguments=None):
    scenes = {scene.__name__: scene for scene in CASES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=4096, help="the side of the usual large frame")
    parser.add_argument("--repeats", type=int, default=2, help="runs of which the best counts")
    parser.add_argument("--cases", nargs="+", choices=scenes, default=list(scenes))
    options = parser.parse_args(arguments)
    print_table(
        ["Ten times the", "Seconds before", "GB before", "Seconds", "GB"],
        [row(scenes[name], options.size, options.repeats) for name in options.cases],
    )


if __name__ == "__main__":
    main()
