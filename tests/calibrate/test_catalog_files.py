"""Catalogues as the archives export them. The stars are made up."""

import gzip

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time

from astrozogy import AstrozogyError
from astrozogy._calibrate.catalog import as_catalog

#: Right ascension, declination and magnitude. The last has no magnitude.
STARS = [(150.1, -30.1, 15.25), (150.2, -30.2, 16.5), (150.3, -30.3, 17.75), (150.4, -30.4, None)]
SKY = SkyCoord([star[:2] for star in STARS[:3]], unit="deg")
PREAMBLE = "#\n#   VizieR\n#-out=RAJ2000 DEJ2000\n" + "#Column\tg\t(F7.4)\tA magnitude\n" * 150
#: The header, a row, what stands for no magnitude, the band, and its error.
EXPORTS = {
    "VizieR": (
        PREAMBLE + "\nRAJ2000\tDEJ2000\tGmag\tg'mag\te_g'mag\ndeg\tdeg\tmag\tmag\tmag\n"
        "-----\t-----\t----\t----\t----",
        "{}\t{}\t 9.0\t{}\t0.03",
        *("     ", "g_mag", 0.03),
    ),
    "pasted": ("```csv\nRA,Dec,rmag,E Rmag", "{},{},{},0.02", "", "rmag", 0.02),
    "Gaia": (
        "source_id,ra,ra_error,dec,dec_error,pmra,pmdec,phot_g_mean_mag,phot_bp_mean_flux_error",
        "4611686018427387904,{},0.1,{},0.1,,null,{},0.5",
        *("", "phot_g_mean_mag", 0),
    ),
    "Pan-STARRS": (
        "objID,raMean,decMean,raMeanErr,epochMean,pmra,pmdec,rMeanPSFMag,rMeanPSFMagErr",
        "1,{},{},0.01,56000.5,-999.0,-999.0,{},0.004",
        *("-999.0", "rMeanPSFMag", 0.004),
    ),
    "APASS": (
        'radeg,raerr("),decdeg,decerr("),Johnson_V (V),Verr,Vnobs',
        "{},0.3,{},0.1,{},0.06,4",
        *("NA", "Johnson_V (V)", 0.06),
    ),
    "capitals": ("E_RMAG;RA;DEC;RMAG", "0,02;{};{};{}", "", "rmag", 0.02),
    "typed": ("name ra dec B", "star {} {} {}", "99.99", None, 0),
}


def read(tmp_path, text, *arguments):
    (tmp_path / "stars.txt").write_text(text)
    return as_catalog(tmp_path / "stars.txt", *arguments)


@pytest.mark.parametrize("archive", EXPORTS)
def test_an_export_is_read_as_it_comes(tmp_path, archive):
    header, row, missing, band, error = EXPORTS[archive]
    rows = [row.format(ra, dec, magnitude or missing) for ra, dec, magnitude in STARS]
    catalog = read(tmp_path, "\n".join([header, *rows, rows[0], ""]), band)
    assert catalog.magnitude.tolist() == [15.25, 16.5, 17.75]
    assert catalog.error.tolist() == [error] * 3
    assert SKY.separation(catalog.positions_at(62_000)).arcsec.max() < 1e-6


@pytest.mark.parametrize("form", ["fits", "votable", "ascii.ecsv", "ascii.csv"])
@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_any_format_may_be_compressed_and_have_masked_cells(tmp_path, form, compress):
    ra, dec, _ = zip(*STARS, strict=True)
    magnitudes = MaskedColumn([15.25, 16.5, 17.75, 1], mask=[0, 0, 0, 1], dtype="f4")
    Table({"RA_ICRS": ra, "DE_ICRS": dec, "G": magnitudes}).write(tmp_path / "a", format=form)
    (tmp_path / "b").write_bytes(compress((tmp_path / "a").read_bytes()))
    assert as_catalog(tmp_path / "b", "G").magnitude.tolist() == [15.25, 16.5, 17.75]


@pytest.mark.filterwarnings("ignore:.*distance overridden")
@pytest.mark.parametrize(
    ("headings", "extra", "year"),
    [
        (("RAJ2000", "DEJ2000", "pmRA", "pmDE"), {}, 2000),
        (("RA_ICRS", "DE_ICRS", "pmRA", "pmDE"), {"_RAJ2000": 0.0, "_DEJ2000": 0.0}, 2016),
        (("ra", "dec", "pmra", "pmdec"), {"ref_epoch": 2015.5}, 2015.5),
        (("raMean", "decMean", "pmra", "pmdec"), {"epochMean": 55197.0}, 2010),
        (None, {}, 1991.25),
    ],
)
def test_proper_motions_agree_with_astropy(headings, extra, year):
    east, north = [900, -300, 0] * u.mas / u.yr, [0.2, 1.5, -0.7] * u.arcsec / u.yr
    stars = SkyCoord(SKY.ra, SKY.dec, pm_ra_cosdec=east, pm_dec=north, obstime=f"J{year}")
    table = QTable({name: [value] * 3 for name, value in (extra | {"V": 12.0}).items()})
    if headings:
        table.add_columns([SKY.ra.to(u.rad), SKY.dec, east.value, north], names=headings)
    else:
        table["sky_coord"] = stars
    then = Time("J2024")
    found = as_catalog(table, "V").positions_at(then.mjd)
    assert stars.apply_space_motion(then).separation(found).arcsec.max() < 0.01


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("ra,dec,Gmag,rmag\n1,2,3,4", ["gmag"], "no column 'gmag' in the catalog.*'Gmag', 'rmag'"),
        ("ra,dec,B,V\n1,2,3,4", [], "For band=, choose from 'B', 'V'"),
        ("ra,dec,B,V\n1,2,3,4", ["B", ("B", "R")], "no column 'R'.*color="),
        ("ra,dec,B,V\n1,2,3,4", ["B", "BV"], "Name two columns"),
        ("x,y,B\n1,2,3", ["B"], "no sky positions"),
        ("ra,dec,B\n1,2,13\n2,3,14\n3,4,", ["B"], "Only 2 stars"),
        ("ra,dec,B\n1,2,13\n2,3,bright", ["B"], "line 3 .* B = 'bright'"),
    ],
)
def test_what_is_wrong_is_named(tmp_path, text, arguments, message):
    with pytest.raises(AstrozogyError, match=message):
        read(tmp_path, text, *arguments)


@pytest.mark.parametrize("arguments", [(None, "B"), (np.ones((3, 3)), "B"), ("none.csv", "B")])
def test_other_things_are_refused(arguments):
    with pytest.raises(AstrozogyError, match="catalog"):
        as_catalog(*arguments)
