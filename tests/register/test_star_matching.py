import pickle

import numpy as np
import pytest
from astropy.io.fits import Header
from astropy.wcs import WCS, DistortionLookupTable, Sip
from hypothesis import given, settings
from hypothesis import strategies as st
from source_lists import listed, miss, register, sky, tangent_wcs, turned

from astrozogy import AstrozogyError, AstrozogyWarning, Registration
from astrozogy._register.celestial import wcs_registration
from astrozogy._register.geometry import footprint, spread_over, to_target
from astrozogy._register.plugin import StarRegistration

SHAPE, MIDDLE = (500, 500), (250, 250)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    degrees=st.floats(0, 360),
    scale=st.floats(0.4, 2.5),
    mirrored=st.booleans(),
    count=st.sampled_from([4, 5, 12, 300]),
    seed=st.integers(0, 1000),
)
def test_any_similarity_is_found_on_stars_alone(degrees, scale, mirrored, count, seed):
    rng = np.random.default_rng(seed)
    stars, side = sky(count, 500, rng), int(720 * scale)
    truth = turned(degrees, scale, (3.3, -2.6), mirrored, MIDDLE, (side / 2, side / 2))
    exposure, target = listed(stars, (side, side + 9), rng, truth, 3), listed(stars, SHAPE, rng)
    assert miss(register(exposure, target), truth, exposure, target) < 2 * max(scale, 1) / count


@pytest.mark.parametrize(
    ("count", "side", "depth", "scale", "shape", "shift"),
    [
        (3, 300, 5, 1, (450, 450), 0),
        (15000, 1000, 1, 1, (1000, 1000), 30),
        (2000, 1000, 0.005, 1, (1000, 1000), 30),
        (4000, 2000, 1, 3, (700, 500), 0),
        (1000, 1000, 1, 1, (1000, 1000), 850),
    ],
    ids=["three stars", "crowded", "shallow", "small field", "little overlap"],
)
def test_hard_fields(rng, count, side, depth, scale, shape, shift):
    stars = sky(count, side, rng)
    truth = turned(130, scale, (shift, 0), True, (side / 2,) * 2, (shape[1] / 2, shape[0] / 2))
    exposure, target = listed(stars, shape, rng, truth, depth), listed(stars, (side, side), rng)
    assert miss(register(exposure, target), truth, exposure, target) < 0.2


def barrel(x, y):
    u, v = x / 250 - 1, y / 250 - 1
    return x + 6 * u * (u * u + v * v), y + 6 * v * (u * u + v * v)


@pytest.mark.parametrize(
    ("transform", "model"),
    [
        (turned(0, shift=(4.4, 1.3)), "shift"),
        (turned(0.3), "similarity"),
        ([[1.001, 0.001, 3], [0, 1, 0]], "affine"),
        (barrel, "polynomial of degree 3"),
    ],
)
def test_the_model_has_the_terms_that_the_stars_show(rng, transform, model):
    stars, truth = sky(300, 500, rng), Registration(transform)
    exposure, target = listed(stars, SHAPE, rng, truth), listed(stars, SHAPE, rng)
    found = register(exposure, target)
    assert found.method == f"stars, {model}"
    assert miss(found, truth, exposure, target) < 0.02
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(found))(5, 6), found(5, 6))


def test_stars_along_a_line_do_not_flatten_the_field(rng):
    stars = np.linspace(20, 480, 80) + rng.normal(0, 0.5, 80), np.full(80, 250), np.full(80, 300)
    truth = turned(0, shift=(0.4, 0.3))
    exposure, target = listed(stars, SHAPE, rng, truth), listed(stars, SHAPE, rng)
    assert miss(register(exposure, target), truth, exposure, target) < 0.02


def test_rms_is_the_scatter_along_one_axis_in_the_targets_pixels(rng):
    stars = sky(1000, 500, rng)
    exposure = listed(stars, (1000, 1000), rng, turned(0, 2), jitter=0.3)
    assert register(exposure, listed(stars, SHAPE, rng)).rms == pytest.approx(0.15, rel=0.15)


def test_bright_stars_that_moved_do_not_drag_the_fit(rng):
    x, y, snr = sky(20, 500, rng)
    truth = turned(0, shift=(5.5, 0))
    exposure = listed((x + 0.8 * (snr >= np.sort(snr)[-2]), y, 5 * snr), SHAPE, rng, truth)
    target = listed((x, y, 5 * snr), SHAPE, rng)
    assert miss(register(exposure, target), truth, exposure, target) < 0.03


@pytest.mark.parametrize(("degrees", "mirrored"), [(0, False), (90, False), (180, True)])
def test_images_on_one_grid_land_on_whole_pixels(rng, degrees, mirrored):
    stars = sky(100, 500, rng)
    truth = turned(degrees, 1, (7.02, -3), mirrored, MIDDLE)
    found = register(listed(stars, SHAPE, rng, truth), listed(stars, SHAPE, rng))
    np.testing.assert_array_equal(found([0, 499], [17, 3]), np.round(truth([0, 499], [17, 3])))


@pytest.mark.parametrize("shift", [1.4, 9.5])
@pytest.mark.parametrize("wcs", [None, tangent_wcs(MIDDLE)])
def test_hot_pixels_do_not_hold_the_images_together(rng, shift, wcs):
    hot = np.column_stack([*rng.integers(0, 500, (2, 400)), rng.uniform(50, 3e3, 400), [1.2] * 400])
    stars, truth = sky(30, 500, rng), turned(0, shift=(shift, 0))
    exposure = listed(stars, SHAPE, rng, truth, extra=hot, wcs=wcs)
    target = listed(stars, SHAPE, rng, extra=hot, wcs=wcs)
    assert miss(register(exposure, target), truth, exposure, target) < 0.05


@pytest.mark.parametrize(("count", "trials"), [(3, 30), (6, 15), (12, 10), (200, 2)])
@pytest.mark.parametrize("wcs", [None, tangent_wcs(MIDDLE)])
def test_different_fields_are_refused(rng, count, trials, wcs):
    for _ in range(trials):
        pair = [listed(sky(count, 500, rng), SHAPE, rng, depth=2, wcs=wcs) for _ in range(2)]
        with pytest.raises(AstrozogyError, match="different fields"):
            register(*pair)


def test_two_different_clusters_are_refused(rng):
    def cluster():
        return listed((*rng.normal(250, 15, (2, 150)), sky(150, 1, rng)[2]), SHAPE, rng)

    with pytest.raises(AstrozogyError, match="different fields"):
        register(cluster(), cluster())


def with_sip():
    wcs = tangent_wcs(MIDDLE, 20)
    a, b = np.zeros((2, 4, 4))
    a[2, 0], a[1, 2], b[0, 3] = 4e-5, 1e-7, 2e-7
    wcs.wcs.ctype = ["RA---TAN-SIP", "DEC--TAN-SIP"]
    wcs.sip = Sip(a, b, None, None, wcs.wcs.crpix)
    return wcs


def with_tpv():
    cards = {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV", "PV1_1": 1, "PV2_1": 1, "PV1_4": 0.15}
    return WCS(Header({**tangent_wcs(MIDDLE, 20).to_header(), **cards}))


def with_table():
    wcs = tangent_wcs(MIDDLE, 20)
    ripple = (2 * np.sin(np.indices((65, 65)).sum(axis=0) / 20)).astype(np.float32)
    wcs.cpdis1, wcs.cpdis2 = (DistortionLookupTable(ripple, (1, 1), (1, 1), (8, 8)) for _ in "xy")
    return wcs


def galactic():
    wcs = tangent_wcs(MIDDLE)
    place = wcs.pixel_to_world(*MIDDLE).galactic
    wcs = tangent_wcs(MIDDLE, pointing=(place.b.deg, place.l.deg))
    wcs.wcs.ctype = ["GLAT-TAN", "GLON-TAN"]
    return wcs


def through_astropy(wcs, target):
    return Registration(lambda x, y: wcs.world_to_pixel(target.pixel_to_world(x, y)))


@pytest.mark.parametrize("make", [with_sip, with_tpv, with_table, galactic])
def test_a_wcs_supplies_what_few_stars_cannot(rng, make):
    wcs, flat = make(), tangent_wcs(MIDDLE)
    exact = through_astropy(wcs, flat)
    truth = Registration(lambda x, y: np.add(exact(x, y), [[3.1], [-1.2]]))
    stars = sky(8, 500, rng)
    exposure = listed(stars, SHAPE, rng, truth, 10, wcs)
    target = listed(stars, SHAPE, rng, None, 10, flat)
    assert miss(register(exposure, target), truth, exposure, target) < 0.02


@pytest.mark.parametrize(
    "wcs",
    [
        tangent_wcs((550, 100)),
        tangent_wcs((2500, 100)),
        tangent_wcs(MIDDLE, 45, 1.5),
        tangent_wcs(MIDDLE, pointing=(330, -20)),
    ],
    ids=["hundreds of pixels", "no overlap", "turned", "other side of the sky"],
)
def test_a_wrong_wcs_is_overruled(rng, wcs):
    stars, truth = sky(40, 500, rng), turned(0, shift=(2.5, 1.5))
    exposure = listed(stars, SHAPE, rng, truth, wcs=wcs)
    target = listed(stars, SHAPE, rng, wcs=tangent_wcs(MIDDLE))
    assert miss(register(exposure, target), truth, exposure, target) < 0.05


@pytest.mark.parametrize("make", [with_sip, with_tpv])
def test_a_distortion_does_not_fold_far_pixels_back_onto_its_frame(make):
    x, y = wcs_registration(make(), tangent_wcs(MIDDLE))(*np.mgrid[-3e4:3e4:40j, -3e4:3e4:40j])
    assert not np.any((x > 0) & (x < 500) & (y > 0) & (y < 500))


def test_the_inverse_and_the_footprint():
    registration = wcs_registration(with_sip(), tangent_wcs((400, 100)))
    corners = spread_over(SHAPE)
    np.testing.assert_allclose(
        registration(*footprint(registration, SHAPE, SHAPE)), corners, atol=1e-3
    )
    assert np.isnan(to_target(Registration(lambda x, y: (x**2, y)), -5.0, 0.0, SHAPE)).all()


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("shape", [(30, 30), SHAPE])
def test_one_or_two_sources_give_a_shift(rng, count, shape):
    stars, truth = np.array([[12, 20], [14, 9], [300, 200]])[:, :count], turned(0, 1, (1.2, 0.5))
    exposure, target = listed(stars, shape, rng, truth), listed(stars, shape, rng)
    assert miss(register(exposure, target), truth, exposure, target) < 0.05


def test_two_stars_among_junk_confirm_a_wcs(rng):
    stars, wcs = sky(2, 500, rng), tangent_wcs(MIDDLE)
    junk = [np.column_stack([*sky(5, 500, rng), [3] * 5]) for _ in range(2)]
    pair = [listed(stars, SHAPE, rng, wcs=wcs, extra=rows) for rows in junk]
    assert register(*pair).stars == 2


def test_without_sources(rng):
    def blank(shape=SHAPE, wcs=None, count=0):
        return listed(sky(count, 500, rng), shape, rng, wcs=wcs)

    flat, shifted = tangent_wcs(MIDDLE), tangent_wcs((260.5, 250))
    assert register(blank(wcs=shifted), blank(wcs=flat))(0, 0) == pytest.approx((10.5, 0), abs=1e-6)
    with pytest.warns(AstrozogyWarning, match="not where their WCSs"):
        register(blank(wcs=shifted, count=1), blank(wcs=flat, count=2))
    with pytest.warns(AstrozogyWarning, match="taken to be on one grid"):
        assert register(blank(), blank(count=50))(3, 4) == (3, 4)
    for mode, exposure, message in [
        ("auto", blank((400, 500)), "Cannot register"),
        ("stars", blank(wcs=flat), "Cannot register"),
        ("auto", blank(wcs=tangent_wcs((900, 0))), "do not overlap"),
        ("wcs", blank(), "no usable one"),
        ("none", blank((400, 500)), "one grid"),
    ]:
        with pytest.raises(AstrozogyError, match=message):
            register(exposure, blank(wcs=flat), mode)


def test_the_wcs_mode_keeps_the_wcs_and_says_if_the_stars_disagree(rng):
    stars, wcs = sky(40, 500, rng), tangent_wcs(MIDDLE)
    exposure = listed(stars, SHAPE, rng, turned(0, shift=(3, 0)), wcs=wcs)
    with pytest.warns(AstrozogyWarning, match="by 3.0 pixels"):
        found = register(exposure, listed(stars, SHAPE, rng, wcs=wcs), "wcs")
    assert found(5, 5) == pytest.approx((5, 5))
    assert found.rms == pytest.approx(3 / 2**0.5, rel=0.02)


def test_the_none_mode_does_not_look_for_sources(rng):
    exposure = listed(sky(0, 500, rng), SHAPE, rng)
    del exposure._measurements
    assert register(exposure, exposure, "none")(1, 2) == (1, 2)


@pytest.mark.parametrize(
    "make",
    [
        lambda: StarRegistration("magic"),
        lambda: Registration(np.eye(2)),
        lambda: Registration(np.zeros((2, 3))),
        lambda: Registration("shift"),
        lambda: Registration(np.eye(3), -1),
        lambda: Registration(np.eye(3), np.nan),
        lambda: Registration(np.eye(3), resampling="nearest"),
        lambda: Registration(lambda x, y: x)([1, 2, 3], 0),
    ],
)
def test_bad_arguments(make):
    with pytest.raises(AstrozogyError):
        make()


def lattice(rng, side, jitter, spread):
    x, y = np.mgrid[18 : side - 14 : 32, 18 : side - 14 : 32].reshape(2, -1)
    x, y = np.add([x, y], rng.uniform(-jitter, jitter, (2, len(x))))
    return x, y, 200 * spread ** rng.uniform(-0.5, 0.5, len(x))


@pytest.mark.parametrize("side", [200, 500])
@pytest.mark.parametrize(
    ("jitter", "spread", "degrees", "shift", "mirrored"),
    [
        (0, 1, 0, (3.4, -5.7), False),
        (0, 1, 0, (0, 0), False),
        (0, 30, 0, (41.3, -25.2), False),
        (1, 1, 0, (41.3, -25.2), False),
        (0, 30, 90, (2.2, 1.3), False),
        (6, 30, 0, (5.3, -3.6), True),
    ],
)
def test_evenly_spaced_stars_do_not_lock_at_a_false_offset(
    rng, side, jitter, spread, degrees, shift, mirrored
):
    stars, shape = lattice(rng, side, jitter, spread), (side, side)
    truth = turned(degrees, 1, shift, mirrored, about=(side / 2, side / 2))
    target, exposure = listed(stars, shape, rng), listed(stars, shape, rng, truth)
    assert miss(register(exposure, target), truth, exposure, target) < 0.05


@pytest.mark.parametrize(("jitter", "spread"), [(6, 30), (3, 1), (0, 100)])
def test_two_different_lattices_are_refused(rng, jitter, spread):
    frames = [listed(lattice(rng, 260, jitter, spread), (260, 260), rng) for _ in range(2)]
    with pytest.raises(ValueError, match="different fields"):
        register(*frames)


def test_dust_and_ghosts_do_not_count_against_a_few_stars(rng):
    stars, shape, truth = sky(3, 480, rng), (500, 500), turned(0, shift=(1.5, 5.1))
    target, exposure = (
        listed(
            stars,
            shape,
            rng,
            transform,
            extra=np.column_stack([rng.uniform(20, 480, (6, 2)), np.tile([300, 20], (6, 1))]),
            jitter=0.1,
        )
        for transform in (None, truth)
    )
    assert miss(register(exposure, target), truth, exposure, target) < 1
