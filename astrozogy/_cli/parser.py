"""The commands and their options."""

import argparse
import difflib
import math
import re
from collections.abc import Callable
from typing import Any, NoReturn

from astrozogy._common.version import VERSION

_TABLES = "as .ecsv, .fits, .csv, .vot or .reg"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        # Otherwise a declination such as -12:30:00 passes for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Refuse unknown arguments here, so that the message is about this command's options."""
        namespace, unknown = super().parse_known_args(args, namespace)
        if unknown:
            options = re.findall(r"--[\w-]+", self.format_help())
            nearest = difflib.get_close_matches(unknown[0].partition("=")[0], options, 1, 0.65)
            hint = f" (perhaps {nearest[0]})" if nearest else ""
            self.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
        return namespace, unknown

    def flags(self) -> dict[str, str]:
        """Return the long spelling of each option, by the name under which its value is kept."""
        return {
            action.dest: next(flag for flag in action.option_strings if flag.startswith("--"))
            for action in self._actions
            if action.option_strings
        }

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"astrozogy: error: {message}. See `{self.prog} --help`.\n")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    parser = _Parser(
        prog="astrozogy",
        description="Proper image subtraction and coaddition (Zackay, Ofek & Gal-Yam 2016).",
        epilog="Images are FITS files; FILE[2] or FILE[SCI,2] chooses an extension. Pixels count "
        "from 0. To begin, try `astrozogy demo`.",
    )
    parser.add_argument("--version", action="version", version=f"astrozogy {VERSION}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for define in (_subtract, _coadd, _search, _lightcurve, _completeness, _demo, _plugins):
        summary = _SUMMARIES[name := define.__name__.lstrip("_")]
        usage = f"%(prog)s {_USAGES[name]}"
        description = f"{summary.capitalize()}."
        command = commands.add_parser(name, help=summary, description=description, usage=usage)
        define(command)
        command.add_argument("--traceback", action="store_true", help="show where an error arose")
        command.set_defaults(flags=command.flags())
    return parser


_SUMMARIES = {
    "subtract": "subtract a reference from a new image, and list what changed",
    "coadd": "combine frames into the deepest reference that they can give",
    "search": "list what is new, what varies and what moves in a series of images",
    "lightcurve": "measure targets through a series of images",
    "completeness": "plant sources in an image, and see which are found again",
    "demo": "simulate two images, subtract them, and compare with the truth",
    "plugins": "list the installed plugins",
}
_USAGES = {
    "subtract": "NEW REFERENCE [-o FILE] [options]",
    "coadd": "FILE... -o FILE [options]",
    "search": "NEW... -o DIR [--reference FILE] [options]",
    "lightcurve": "NEW... (--sky RA DEC | --pixel X Y | --targets FILE) [options]",
    "completeness": "NEW REFERENCE [-o FILE] [options]",
    "demo": "[-o DIR] [options]",
    "plugins": "[options]",
}


def _subtract(parser: argparse.ArgumentParser) -> None:
    _pair(parser)
    add = _outputs(parser, "write the difference, significance and flux as FITS")
    add("--candidates", metavar="FILE", help=f"write every candidate {_TABLES}")
    _report(add, "the name of --output with .html, or else report.html")
    add("--plot", metavar="FILE", help="write a figure, such as a .png or .pdf")
    _rows(add)
    _subtraction(parser, threshold=5.0)
    _resources(parser)


def _coadd(parser: argparse.ArgumentParser) -> None:
    _images(parser, "FILE", "frames, a folder of them, or saved coadds")
    add = _outputs(parser, "write the coadd as FITS", required=True)
    add("--append", action="store_true", help="add the frames to the coadd that is at --output")
    add = parser.add_argument_group("method").add_argument
    _shared_method(add)
    add("--grid", choices=["first", "union"], default="first", help="the first frame, or a mosaic")
    add("--no-reject", dest="reject", action="store_false", help="keep cosmic rays and trails")
    _exposure(parser, "every frame", "--")
    _reduction(parser, "every frame")
    _resources(parser, cluster=True)


def _search(parser: argparse.ArgumentParser) -> None:
    _series(parser)
    add = _outputs(parser, "the folder for all products and tables", "DIR", required=True)
    add("--candidates", metavar="FILE", help=f"also write the table of candidates {_TABLES}")
    _report(add, "DIR/report.html")
    add("--restart", action="store_true", help="do again the images that are finished")
    _rows(add)
    _subtraction(parser, threshold=5.0)
    _resources(parser, cluster=True)


def _lightcurve(parser: argparse.ArgumentParser) -> None:
    _series(parser)
    add = parser.add_argument_group(
        "targets (at least one; the first three may be repeated)"
    ).add_argument
    repeated: dict[str, Any] = {"action": "append", "default": []}
    add("--pixel", nargs=2, metavar=("X", "Y"), help="on the reference, or first image", **repeated)
    add("--sky", nargs=2, metavar=("RA", "DEC"), help="degrees, or h:m:s and d:m:s", **repeated)
    add("--targets", metavar="FILE", help="a list headed name,ra,dec or name,x,y", **repeated)
    add(
        "--recenter",
        action="store_true",
        default=None,
        help="fit one position for each, over all images",
    )
    add = _outputs(parser, f"write the light curves {_TABLES}")
    add("--plot", metavar="FILE", help="write a figure, such as a .png or .pdf")
    _rows(add, 100)
    _subtraction(parser, threshold=3.0, grid=False)
    _resources(parser, cluster=True)


def _completeness(parser: argparse.ArgumentParser) -> None:
    _pair(parser)
    _outputs(parser, "write the completeness curve as .ecsv, .fits, .csv or .vot")
    add = parser.add_argument_group("planted sources").add_argument
    add("--fluxes", nargs="+", type=_positive, metavar="FLUX", help="in the new image's unit")
    add("--count", type=_count(1), metavar="N", help="how many to plant at each flux")
    add("--seed", type=_count(0), metavar="N", help="of their positions and noise")
    _subtraction(parser, threshold=5.0)
    _resources(parser)


def _demo(parser: argparse.ArgumentParser) -> None:
    _outputs(parser, "the folder for its files (default: %(default)s)", "DIR", "astrozogy-demo")
    parser.add_argument("--seed", type=_count(0), default=0, metavar="N", help="of the simulation")


def _plugins(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "A plugin acts only where --plugin names it."


def _pair(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("new", metavar="NEW", help="the new image")
    parser.add_argument("reference", metavar="REFERENCE", help="what is subtracted from it")


def _series(parser: argparse.ArgumentParser) -> None:
    _images(parser, "NEW", "the new images, or a folder of them")
    text = "subtracted from each (default: a coadd of the best of the others)"
    parser.add_argument("--reference", metavar="FILE", help=text)


def _images(parser: argparse.ArgumentParser, metavar: str, text: str) -> None:
    parser.add_argument("images", nargs="+", metavar=metavar, help=text)
    text = "take only the frames with this header card, such as FILTER=V; may be repeated"
    parser.add_argument("--where", type=_card, action="append", metavar="KEY=VALUE", help=text)


def _outputs(
    parser: argparse.ArgumentParser,
    text: str,
    metavar: str = "FILE",
    default: str | None = None,
    *,
    required: bool = False,
) -> Callable[..., Any]:
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", metavar=metavar, default=default, required=required, help=text)
    add("--overwrite", action="store_true", help="replace files that exist, but never an input")
    return add


def _report(add: Callable[..., Any], default: str) -> None:
    text = f"write an HTML page of diagnostics and cutouts (default: {default})"
    add("--report", nargs="?", const=True, metavar="FILE", help=text)


def _rows(add: Callable[..., Any], default: int = 25) -> None:
    text = "print at most so many rows (default: %(default)s)"
    add("--rows", type=_count(0), default=default, metavar="N", help=text)


def _shared_method(add: Callable[..., Any]) -> None:
    modes, text = ["auto", "wcs", "stars", "none"], "auto tries the WCS, and checks it on stars"
    add("--registration", choices=modes, default="auto", help=text)
    text = "use an installed plugin; may be repeated"
    add("--plugin", dest="plugins", action="append", default=[], metavar="NAME", help=text)


def _subtraction(parser: argparse.ArgumentParser, threshold: float, *, grid: bool = True) -> None:
    add = parser.add_argument_group("method").add_argument
    text = "the significance of a detection (default: %(default)g)"
    add("--threshold", type=_positive, default=threshold, metavar="SIGMA", help=text)
    _shared_method(add)
    if grid:
        add("--grid", choices=["new", "reference"], default="new", help="whose pixels to use")
    add("--flux-ratio", type=_positive, metavar="BETA", help="new over reference, for a star")
    add("--astrometric-rms", type=float, metavar="PIXELS", help="the scatter of stars, per axis")
    add("--no-refine", dest="refine", action="store_false", help="use the paper's formulae alone")
    _exposure(parser, "new image", "--", "--new-")
    _exposure(parser, "reference", "--reference-", "--ref-")
    _reduction(parser, "the new image")
    _reduction(parser, "the reference", "--reference-")
    add = parser.add_argument_group("magnitudes (from the headers unless given)").add_argument
    add("--catalog", metavar="FILE", help="stars with sky positions and magnitudes")
    add("--band", metavar="COLUMN", help="the catalogue's column of magnitudes")
    add("--color", nargs=2, metavar="COLUMN", help="two columns, for a colour term")


def _exposure(parser: argparse.ArgumentParser, title: str, *prefixes: str) -> None:
    add = parser.add_argument_group(f"{title} (measured unless given)").add_argument
    for name, kind, metavar, text in (
        ("psf", _number_or_path, "PSF", "a FITS or PSFEx file, or a FWHM in pixels"),
        ("gain", float, "GAIN", "electrons per unit of the data"),
        ("read-noise", float, "NOISE", "in electrons"),
        ("saturation", float, "LEVEL", "the lowest saturated value"),
        ("background", float, "LEVEL", "a constant sky"),
        ("mask", str, "FILE", "bad pixels, besides those that the image marks"),
        ("uncertainty", str, "FILE", "the standard deviation of each pixel"),
        ("weight", str, "FILE", "the inverse variance, up to a factor"),
        ("zero-point", float, "MAG", "the magnitude of a source whose pixels sum to one"),
    ):
        add(*(prefix + name for prefix in prefixes), type=kind, metavar=metavar, help=text)


def _reduction(parser: argparse.ArgumentParser, title: str, prefix: str = "--") -> None:
    text = "Each is a master, several frames, or a folder that holds them."
    add = parser.add_argument_group(f"calibration frames for {title}", text).add_argument
    for name, use in (
        ("bias", "subtracted"),
        ("dark", "scaled by exposure time, and subtracted"),
        ("flat", "divided out; that of the image's filter is chosen"),
    ):
        add(prefix + name, nargs="+", action="extend", metavar="FILE", help=use)


def _resources(parser: argparse.ArgumentParser, *, cluster: bool = False) -> None:
    add = parser.add_argument_group("resources").add_argument
    add("--workers", type=_count(1), metavar="N", help="threads (default: up to one a core)")
    add("--tile-size", type=_count(1), metavar="PIXELS", help="affects speed alone")
    if cluster:
        add("--scheduler", metavar="ADDRESS", help="run on a Dask cluster that sees the same files")


def _card(text: str) -> tuple[str, str]:
    keyword, equals, value = (part.strip() for part in text.partition("="))
    if not (keyword and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE, such as FILTER=V")
    return keyword.upper(), value


def _number_or_path(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _positive(text: str) -> float:
    number = _number_or_path(text)
    if isinstance(number, str) or not 0 < number < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return number


def _count(least: int) -> Callable[[str], int]:
    def count(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, {least} or more")
        return int(text)

    return count
