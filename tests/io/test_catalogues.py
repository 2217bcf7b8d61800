"""The same two sources, in the tables that people keep."""

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import FK4, FK5, SkyCoord
from astropy.table import Table
from numpy.testing import assert_allclose
from pyradiosky import SkyModel

from hera_gencal.io.guard import offline
from hera_gencal.io.read.sky import read_sky

BAND = np.array([140e6, 160e6])
PLACES = SkyCoord([52.5, 187.5], [-0.5, 45.25], unit="deg")
FLUX, INDEX = np.array([1200.5, 2.0]), -0.8  # Jy at 200 MHz
ROWS = "A,52.5,-0.5,1200.5,2e8,-0.8\nB,187.5,45.25,2,2e8,-0.8\n"
PLAIN = "source_id,ra_icrs,dec_icrs,flux,frequency,spectral_index\n" + ROWS

FORMS = {
    "commented header": "# ra and dec in degrees, flux in Jy\n# " + PLAIN,
    "titles and comments": "My ra dec list\n\n" + PLAIN.replace("\nA", "\n# ra, dec checked\nA"),
    "extra column": PLAIN.replace("\n", ",note\n"),
    "trailing commas": PLAIN.replace("\n", ",\n"),
    "trailing comment": PLAIN.replace(",", " ").replace("-0.8\n", "-0.8 # from a paper\n"),
    "two files joined": PLAIN.replace("\nB", "\n" + PLAIN.split()[0] + "\nB"),
    "spreadsheet": "sep=;\n" + PLAIN.replace(",", ";").replace(".", ",") + "Total;240;44,75;1;;\n",
    "thousands": PLAIN.replace(",", "\t").replace("1200", "1,200").replace("2e8", "200,000,000"),
    "typeset minus": PLAIN.replace("-", "\u2212"),
    "markdown": "| ra | dec | S200 |\n|--|--|--|\n| 52.5 | -.5 | 1200.5 |\n| 187.5 | 45.25 | 2 |",
    "any order, no names": "Flux,Freq,DEC,RA\n1200.5,2e8,-.5,52.5\n2,2e8,45.25,187.5",
    "missing cells": PLAIN.replace(",-0.8\nB", ",\nB") + "C,n/a,--,1,2e8,0\n",
    "words": "RA (J2000),Dec (J2000),Flux Density (200 MHz)\n52.5,-.5,1200.5\n187.5,45.25,2",
    "units in names": "ra_icrs_rad dec_icrs_deg flux_mJy freq_GHz\n"
    "0.916297857 -.5 1200500 .2\n3.272492347 45.25 2e3 .2",
    "units in brackets": "ra [h] dec (deg) Flux_0.2_GHz [kJy] flux_err\n"
    "3.5 -.5 1.2005 9\n12.5 45.25 2e-3 9",
    "units in a comment": "# ra dec S200\n# h deg mJy\n3.5 -.5 1200500\n12.5 45.25 2e3",
    "sixtieths": "ra dec flux_2e8Hz\n03:30:00 -00:30:00.0 1200.5\n12h30m00s +45d15m00s 2",
    "VizieR": '#Column RAJ2000\nRAJ2000\tDEJ2000\tS200\te_S200\n"h:m:s"\t"d:m:s"\tmJy\tmJy\n'
    "---\t---\t---\t---\n03 30 00.0\t-00 30 00\t1200500\t1\n12 30 00.0\t+45 15 00\t2000\t1",
    "two fluxes": "RA DEC FLUX_200_MHZ FLUX_100_MHZ alpha\n"
    "52.5 -.5 1200.5 2090.1919 9\n187.5 45.25 2 3.4822023 9",
}


def assert_is_the_sky(path):
    sky = read_sky([path], BAND)
    assert_allclose(sky.places, PLACES.cartesian.xyz.value.T, atol=1e-6)
    assert_allclose([sky.flux_at(200e6), sky.index], [FLUX, [INDEX] * 2], rtol=1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_text(tmp_path, form):
    (tmp_path / "sky").write_text(FORMS[form])
    assert_is_the_sky(tmp_path / "sky")


def test_names_in_a_legacy_code_page(tmp_path):
    (tmp_path / "sky").write_text(PLAIN.replace("A,", "Vénus,"), "cp1252")
    assert_is_the_sky(tmp_path / "sky")


@pytest.mark.parametrize("form", ["fits", "votable", "ascii.ecsv"])
def test_astropys_tables(tmp_path, form):
    position = {"GLON": PLACES.galactic.l.to("rad"), "GLAT": PLACES.galactic.b}
    spectrum = {
        "int_flux_200": FLUX * 1e3 * units.mJy,
        "alpha": np.ma.array([INDEX, 9], mask=[0, 1]),
    }
    others = {"peak_flux_200": FLUX, "err_int_flux_200": FLUX, "Name": ["A", "B"]}
    Table(others | position | spectrum).write(tmp_path / "sky", format=form)
    assert_is_the_sky(tmp_path / "sky")


@pytest.mark.parametrize("frame", ["galactic", "supergalactic", FK4(), FK5(equinox="J1975")])
def test_the_frames_that_pyradiosky_writes(tmp_path, frame):
    stokes = np.array([1, 0, 0, 0])[:, None, None] * FLUX * units.Jy
    with offline():
        SkyModel(
            name=["A", "B"],
            skycoord=PLACES.transform_to(frame),
            stokes=stokes,
            stokes_error=stokes / 10,
            spectral_type="spectral_index",
            spectral_index=np.full(2, INDEX),
            reference_frequency=[200, 200] * units.MHz,
        ).write_text_catalog(str(tmp_path / "sky"))
    assert_is_the_sky(tmp_path / "sky")


@pytest.mark.parametrize(
    ("text", "mhz"), [("flux_1400_MHz\n1 2 3", 1400), ("flux frequency\n1 2 3 4e8", 400)]
)
def test_a_flux_with_no_index_takes_the_typical_one_and_a_far_one_is_named(
    tmp_path, caplog, text, mhz
):
    (tmp_path / "sky").write_text("ra dec " + text)
    assert_allclose(read_sky([tmp_path / "sky"], BAND).flux, [3 * (150 / mhz) ** -0.8])
    assert ("its fluxes at 1400 MHz say little" in caplog.text) == (mhz == 1400)
