"""What is known of each instrument and archive beyond the FITS standard.

To add a camera, add an entry to `INSTRUMENTS` and its row to the table in ``docs/files.rst``.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from astropy.io.fits import Header

from astrozogy._read.headers import as_number, is_product, value_of


@dataclass(frozen=True, kw_only=True)
class Instrument:
    """The conventions of one camera or pipeline. Each default means that it has none."""

    name: str
    #: Alternatives, each a set of cards with patterns that their whole values match in any case.
    known_by: tuple[Mapping[str, str], ...]
    #: The document that the entry rests on.
    source: str
    #: The bits of its masks that mean bad. ``~bits`` means all but those.
    bad_bits: int | None = None
    #: The same by name, where cards ``MP_<name>`` give the number of each plane.
    bad_planes: tuple[str, ...] = ()
    #: Cards that it leaves out.
    missing_cards: Mapping[str, str] = field(default_factory=dict)
    #: Cards that do not mean what they say, with the right value, or None if there is none.
    wrong_cards: Mapping[str, str | None] = field(default_factory=dict)
    #: That of the zero point in its headers.
    magnitude_system: str = ""
    #: A part of the names of its files that hold variances, whatever it calls them.
    variance_files: str = ""

    def wrote(self, header: Header) -> bool:
        """Tell whether a header is of this instrument."""
        return any(
            all(_matches(header, *card) for card in cards.items()) for cards in self.known_by
        )

    def bad_mask_bits(self, header: Header) -> int | None:
        """Return the bits that mean bad in a mask with this header, if they are known."""
        planes = {as_number(value_of(header, f"MP_{plane}")) for plane in self.bad_planes}
        numbers = [int(plane) for plane in planes if plane is not None and 0 <= plane < 64]
        return sum(1 << number for number in numbers) if numbers else self.bad_bits

    def corrected(self, header: Header) -> Header:
        """Return a header that says what the instrument means. Our own products already do."""
        if not (self.missing_cards or self.wrong_cards) or is_product(header):
            return header
        result = header.copy()
        result.update({key: v for key, v in self.missing_cards.items() if key not in header})
        for keyword, value in self.wrong_cards.items():
            result.remove(keyword, ignore_missing=True, remove_all=True)
            if value is not None:
                result[keyword] = value
        return result


#: The first entry that fits a header holds for it.
INSTRUMENTS = (
    Instrument(
        name="DES",
        known_by=({"DES_EXT": ".+"},),
        source="The BADPIX definitions of the DES pipeline",
        # STAR, SUSPECT, FIXED, NEAREDGE and TAPEBUMP.
        bad_bits=~(32 | 2048 | 4096 | 8192 | 16384),
        magnitude_system="AB",
    ),
    Instrument(
        name="DSS",
        known_by=({"PLTDECSN": ".+"}, {"PLATEID": ".+", "PLTLABEL": ".+"}),
        source="The comments in its headers",
        wrong_cards={"TIMEUNIT": "min"},
    ),
    Instrument(
        name="Euclid VIS",
        known_by=({"TELESCOP": "Euclid", "INSTRUME": "VIS.*"}, {"EXTNAME": r"\d-\d\.[E-H]\..+"}),
        source="Euclid Data Product Description Document, Vis Flag Map Product",
        # QUADEDGE, CR_REGION, STARSIGNAL, STITCHBLOCK and OBJECTS.
        bad_bits=~(2**6 | 2**9 | 2**18 | 2**23 | 2**24),
    ),
    Instrument(
        name="HST WFC3/IR",
        known_by=({"TELESCOP": "HST", "INSTRUME": "WFC3", "DETECTOR": "IR"},),
        source="WFC3 Data Handbook, WFC3 File Structure",
        # Also blobs in the flat, and cosmic rays that the fit of the ramp left out.
        bad_bits=~(16 | 64 | 512 | 8192),
    ),
    Instrument(
        name="HST ACS and WFC3/UVIS",
        known_by=({"TELESCOP": "HST", "INSTRUME": "ACS|WFC3"},),
        source="WFC3 Data Handbook, WFC3 File Structure",
        # Hot and warm pixels, whose dark current has been subtracted.
        bad_bits=~(16 | 64),
    ),
    Instrument(
        name="JWST",
        known_by=({"TELESCOP": "JWST"},),
        source="The defaults of the resample and skymatch steps of the jwst pipeline",
        # DO_NOT_USE and NON_SCIENCE.
        bad_bits=1 | 512,
    ),
    Instrument(
        name="Kepler",
        known_by=({"TELESCOP": "Kepler"},),
        source="The comments in its headers",
        # TIMESYS and TIMEREF describe TSTART and TSTOP, and not the dates.
        wrong_cards={"TIMESYS": "UTC", "TIMEREF": None},
        missing_cards={"TIMEUNIT": "d"},
    ),
    Instrument(
        name="NOIRLab Mosaic and 90Prime",
        known_by=({"INSTRUME": r"mosaic[\d._ -]*|90prime"},),
        source="The zero points that legacypipe measures on these images",
        wrong_cards={"MAGZERO": None, "MAGZPT": None},
    ),
    Instrument(
        name="Pan-STARRS",
        known_by=({"PSCAMERA": r"GPC\d"}, {"FPA.TELESCOPE": r"PS\d"}, {"BSOFTEN": ".+"}),
        source="MAST's pages PS1 DR2 caveats, PS1 Stack images and PS1 Pixel flags",
        # STARCORE.
        bad_bits=~0x1000,
        missing_cards={"TIMESYS": "TAI"},
        magnitude_system="AB",
        variance_files=".wt.",
    ),
    Instrument(
        name="PTF",
        known_by=({"INSTRUME": "PTF.*"}, {"ORIGIN": "Palomar Transient Factory"}),
        source="The comments in the headers of its masks",
        # Detected sources.
        bad_bits=~2,
    ),
    Instrument(
        name="Rubin and HSC coadds",
        known_by=(
            {"LSST BUTLER DATASETTYPE": ".*coadd.*"},
            {"COADD_INPUTS_ID": r"[1-9]\d*"},
            {"ARCHIVE_ID_COADD_INPUTS": r"[1-9]\d*"},
        ),
        source="Rubin Data Preview 1, Deep and Template Coadd Mask Planes",
        # CR and INTRP mean only that one of the visits had such a pixel.
        bad_planes=("BAD", "SAT", "NO_DATA", "UNMASKEDNAN"),
        magnitude_system="AB",
    ),
    Instrument(
        name="Rubin and HSC visits",
        known_by=({"MP_BAD": ".+"}, {"MP_DETECTED": ".+"}),
        source="The names of the planes in the headers of its masks",
        bad_planes=("BAD", "SAT", "INTRP", "CR", "NO_DATA", "UNMASKEDNAN"),
        magnitude_system="AB",
    ),
    Instrument(
        name="TESS",
        known_by=({"TELESCOP": "TESS"},),
        source="The comments in its headers",
        # TIMESYS describes TSTART and TSTOP, and not the dates.
        wrong_cards={"TIMESYS": "UTC"},
        missing_cards={"TIMEUNIT": "d"},
    ),
    Instrument(
        name="ZTF",
        known_by=({"INSTRUME": "ZTF.*"}, {"ORIGIN": "Zwicky Transient Facility"}),
        source="The comments in the headers of its images and masks",
        # The two planes of detected sources.
        bad_bits=~(2 | 2048),
        magnitude_system="AB",
    ),
)
_UNKNOWN = Instrument(name="", known_by=(), source="The FITS standard")


def instrument_of(header: Header) -> Instrument:
    """Return the conventions that hold for a header."""
    return next((each for each in INSTRUMENTS if each.wrote(header)), _UNKNOWN)


def _matches(header: Header, keyword: str, pattern: str) -> bool:
    value = value_of(header, keyword)
    return value is not None and re.fullmatch(pattern, str(value).strip(), re.I) is not None
