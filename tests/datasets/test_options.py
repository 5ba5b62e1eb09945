import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from skcal.datasets import make_absorption_shots, make_shots

TINY = {"grid_shape": (1, 2), "random_state": 0}


def moments(run, cloud):
    """Return the centre, width and skewness across one cloud, in each shot."""
    profile = (run.X / run.efficiency * (run.labels == cloud)).sum(axis=1)
    profile /= profile.sum(axis=1, keepdims=True)
    columns = np.arange(profile.shape[1])
    centre = profile @ columns
    second, third = (
        (profile * (columns - centre[:, None]) ** k).sum(axis=1) for k in (2, 3)
    )
    return centre, np.sqrt(second), third / second**1.5


def test_the_atom_number_scatters_about_its_value_in_each_shot():
    wanted = np.repeat([1e4, 1e6], 200)
    run = make_shots(400, atom_number=wanted, atom_number_jitter=0.3, **TINY)
    assert np.log(run.atom_number / wanted).std() == pytest.approx(0.3, rel=0.1)


def test_the_reference_misses_a_drift_and_follows_an_imbalance():
    plain = make_shots(200, **TINY)
    drifting = make_shots(200, angle_drift=0.01, **TINY)
    assert_array_equal(drifting.y, plain.y)
    angle = (drifting.jz - plain.jz) / (0.92 * plain.atom_number / 2)
    assert_allclose(angle, np.linspace(0, 0.01, 200), atol=1e-5)
    varied = make_shots(200, imbalance=0.02, **TINY)
    assert np.std(varied.jz / varied.atom_number) == pytest.approx(0.02, rel=0.15)
    assert_allclose(varied.jz - varied.y[:, 0], plain.jz - plain.y[:, 0], atol=1)


def test_displacement_moves_and_resizes_the_clouds_but_keeps_their_atoms():
    plain, moved = (make_shots(200, displacement=d, random_state=0) for d in (0, 4))
    assert_array_equal(moved.populations, plain.populations)
    ratios = np.std(moments(moved, 0), axis=1) / np.std(moments(plain, 0), axis=1)
    assert_allclose(ratios[:2], np.hypot(1, 4), rtol=0.2)


def test_skew_leaves_the_centre_and_width_alone():
    plain, skewed = (
        np.mean(moments(make_shots(20, skew=skew, random_state=0), 0), axis=1)
        for skew in (0, 1)
    )
    assert_allclose(skewed[:2], plain[:2], rtol=0.04)
    assert abs(plain[2]) < 0.05 < 0.3 < abs(skewed[2])


def test_close_clouds_spill_into_each_other():
    run = make_shots(50, shares=[1, 0], separation=0.5, random_state=0)
    spilt = run.ideal_populations[:, 1] / run.atom_number
    assert 0.02 < spilt.mean() < 0.05


@pytest.mark.parametrize("phase_noise", [0, 0.01])
def test_a_fringe_has_binomial_and_phase_noise(phase_noise):
    phase = np.linspace(0, 2 * np.pi, 500)
    fringe = {"contrast": 0.8, "phase_offset": 1.0, "midpoint": 0.45}
    run = make_shots(phase=phase, phase_noise=phase_noise, **fringe, **TINY)
    up = 0.45 + 0.4 * np.cos(phase - 1)
    assert_array_equal(run.y, phase)
    assert_allclose(run.shares[:, 1], up)
    variance = up * (1 - up) / run.atom_number
    variance += (0.4 * np.sin(phase - 1) * phase_noise) ** 2
    errors = run.populations[:, 1] / run.atom_number - up
    assert np.mean(errors**2 / variance) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("n_clouds", "layout", "grid_shape", "columns"),
    [
        (3, "row", (12, 16), 3),
        (5, "row", (24, 32), 5),
        (5, "column", (24, 32), 1),
        (12, "grid", (24, 32), 4),
    ],
)
def test_many_clouds_are_multinomial_well_apart_and_in_order(
    n_clouds, layout, grid_shape, columns
):
    shares = np.linspace(1, 2, n_clouds) / (1.5 * n_clouds)
    run = make_shots(
        150, shares=shares, layout=layout, grid_shape=grid_shape, random_state=0
    )
    assert_allclose(run.y, np.tile(shares, (150, 1)))
    expected = run.atom_number[:, None] * shares
    variance = (run.populations - expected) ** 2 / (expected * (1 - shares))
    assert variance.mean() == pytest.approx(1, abs=0.15)
    assert np.mean((run.ideal_populations - run.populations) ** 2 / expected) < 0.16
    centres = ndimage.center_of_mass(run.X.mean(axis=0), run.labels, range(n_clouds))
    centres = np.reshape(centres, (-1, columns, 2))
    assert (np.diff(centres[..., 0], axis=0) > 2).all()
    assert (np.diff(centres[..., 1], axis=1) > 2).all()


def test_a_lost_lock_without_a_cavity_spoils_the_shares():
    run = make_shots(9, shares=[0.3, 0.7], failed_fraction=0.12, **TINY)
    off = np.abs(run.populations[:, 0] / run.atom_number - 0.3) > 0.02
    assert off.sum() == 1
    assert_array_equal(off, run.failed)


def test_the_absorption_camera_sees_many_clouds_too():
    run = make_absorption_shots(3, shares=[0.2, 0.5, 0.3], random_state=0)
    assert_allclose(run.ideal_populations, run.populations, rtol=0.03)


def test_each_shot_may_have_its_own_angle():
    tilts = np.linspace(-0.1, 0.1, 9) ** 3 * 100
    plain, tilted = (make_shots(9, angle=angle, **TINY) for angle in (0, tilts))
    turned = (tilted.jz - plain.jz) / (0.92 * plain.atom_number / 2)
    assert_allclose(turned, np.sin(tilts), atol=1e-5)


def test_a_cloud_swells_with_its_own_atoms():
    plain, swollen = (
        make_shots(
            9, shares=[0.2, 0.8], grid_shape=(12, 64), swelling=power, random_state=0
        )
        for power in (0, 0.2)
    )
    ratios = [np.mean(moments(swollen, i)[1] / moments(plain, i)[1]) for i in (0, 1)]
    assert_allclose(ratios, [0.4**0.2, 1.6**0.2], rtol=0.01)


@pytest.mark.parametrize(
    ("flaw", "light"),
    [
        ({"light_exponent": 0.9}, [0.5 * 0.4**0.9, 0.5 * 1.6**0.9]),
        ({"smear": 0.006}, [0.2 + 8 * 0.006, 0.8 + 8 * 0.006]),
    ],
)
def test_a_flaw_flattens_the_frames_but_not_the_ideal_count(flaw, light):
    even = {"shares": [0.2, 0.8], "atom_number_jitter": 0, "random_state": 0}
    plain, run = make_shots(9, **even), make_shots(9, **even, **flaw)
    ratios = [
        run.X[:, run.labels == i].sum() / plain.X[:, run.labels == i].sum()
        for i in (0, 1)
    ]
    assert_allclose(np.multiply(ratios, [0.2, 0.8]), light, rtol=0.03)
    assert_allclose(run.ideal_populations, run.populations, rtol=0.005)


def test_an_aged_efficiency_has_turned_by_its_angle():
    new, aged, other = (
        make_shots(1, aging=a, grid_shape=(96, 128)) for a in (0, 0.5, np.pi / 2)
    )
    new, aged, other = (np.log(run.efficiency / 65) for run in (new, aged, other))
    assert_allclose(aged, np.cos(0.5) * new + np.sin(0.5) * other, atol=1e-12)
    assert np.std(other - new) > 0.05


@pytest.mark.parametrize(("shape", "power"), [("exponential", 1), ("gaussian", 2)])
def test_a_bent_flop_decays_toward_any_share(shape, power):
    phase = np.linspace(0, 30, 40)
    flop = {"phase_offset": np.pi, "second_harmonic": 0.02, "decay_to": 0.3}
    run = make_shots(40, phase=phase, decay_time=9, decay_shape=shape, **flop, **TINY)
    swing = 0.2 - 0.46 * np.cos(phase) + 0.02 * np.cos(2 * phase)
    up = 0.3 + swing * np.exp(-((phase / 9) ** power))
    assert_allclose(run.shares[:, 1], up)
    assert_allclose(run.populations[:, 1] / run.atom_number, up, atol=0.004)


@pytest.mark.parametrize("make", [make_shots, make_absorption_shots])
def test_up_then_total_shows_all_atoms_on_the_left(make):
    options = {"frame_shape": (24, 32), "atom_number": 1e5, "random_state": 0}
    run = make(3, shares=[0.6, 0.4], readout="up_total", **options)
    assert_allclose(run.populations / run.atom_number[:, None], run.y, atol=0.01)
    assert_allclose(run.ideal_populations, run.populations, rtol=0.05)
    options["atom_number"] = 1.4e5
    same = make(3, shares=[1 / 1.4, 0.4 / 1.4], **options)
    light = [
        np.diff(r.X[:, :2].astype(float), axis=1).sum((0, 1, 2)) for r in (run, same)
    ]
    light -= np.array(light)[:, :1]  # The probe's power differs between exposures.
    assert_allclose(*light, atol=0.03 * np.abs(light).max())


def test_a_trace_has_a_nearly_flat_pulse_for_each_cloud():
    run = make_shots(50, layout="trace", grid_shape=(1, 20), random_state=0)
    assert_array_equal(run.labels, [[0] * 10 + [1] * 10])
    pulses = (run.X / run.efficiency).reshape(50, 2, 10) / run.populations[..., None]
    assert_allclose(pulses, 0.1, rtol=0.12)
    assert pulses.std(axis=0).max() < 3e-4
    assert run.floor == pytest.approx(690e-6, rel=0.3)
    for samples in range(2, 140, 18):
        raw = make_shots(1, layout="trace", frame_shape=(1, samples), random_state=0)
        assert_allclose(raw.ideal_populations, raw.populations, rtol=0.01)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"atom_number": [1e5, 2e5]}, "atom_number has shape"),
        ({"phase": [0, 1]}, "phase has shape"),
        ({"shares": [0.5, 0.6]}, "add up to 1"),
        ({"shares": [[0.5, 0.5]] * 2}, "shares must have shape"),
        ({"phase": [0, 1, 2], "shares": [0.5, 0.5]}, "only one"),
        ({"phase": [0, 1, 2], "midpoint": 0.6}, "Lower the contrast"),
        ({"phase_noise": 0.01}, "phase_noise describes a fringe"),
        ({"shares": [0.5, 0.5], "imbalance": 0.02}, "imbalance needs the cavity"),
        ({"layout": "ring"}, "layout must be"),
        ({"layout": "trace"}, "needs one row"),
        ({"shares": [0.2, 0.3, 0.5], "readout": "up_total"}, "needs two shares"),
        ({"phase": [0, 1, 2], "decay_to": 0.3}, "needs a decay_time"),
        ({"layout": "trace", "swelling": 0.2}, "no part in a trace"),
        ({"phase": [0, 1, 2], "angle": [0, 0, 0.1]}, "angle needs the cavity"),
    ],
)
def test_options_that_do_not_fit_together_are_refused(options, named):
    with pytest.raises(ValueError, match=named):
        make_shots(3, **options)
