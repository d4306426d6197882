import numpy as np
import pytest
from scipy.special import gamma

from safecert.core.model.box import Box
from safecert.jobs.measure.mixture import Mixture, Uniform
from safecert.study import problem_of

from examples import PLANE, discs, small_ball, study


def within_error(estimate, exact, share=0.02):
    return abs(estimate["value"] - exact) <= estimate["error"] <= share * exact


def test_volumes_of_overlapping_discs(certify):
    summary = certify(study(PLANE, backups=discs([-0.5, 0.5]))).summary
    lens = 2 * np.pi / 3 - np.sqrt(3) / 2
    assert within_error(summary["volumes"]["single_set"], np.pi)
    assert within_error(summary["volumes"]["aggregate"], 2 * np.pi - lens)
    assert within_error(summary["volumes"]["constraints"], 4.01 * 4.02)
    assert within_error(summary["backups"][1]["unique"], np.pi - lens)
    assert [overlap["backups"] for overlap in summary["overlaps"]] == [["disc-0", "disc-1"]]


def test_volume_of_an_expanded_set(shipped_run):
    volumes = shipped_run("double_integrator").summary["volumes"]
    assert within_error(volumes["aggregate"], 3.003 * 2.505 - 1.5**3 / 6)
    assert within_error(volumes["single_set"], 3.003 * 1.005)


def test_volume_by_a_chart_across_a_periodic_seam(certify):
    polar = study(
        PLANE,
        backups=discs([-1], 0.01),
        grid={
            "r": {"min": 0, "max": 2, "points": 8},
            "p": {"min": "-pi", "max": "pi", "points": 7, "periodic": True},
        },
        chart={"state": "r * [cos(p), sin(p)]", "weight": "r"},
    )
    summary = certify(polar).summary
    assert within_error(summary["volumes"]["single_set"], np.pi * 1e-4)
    assert summary["volumes"]["constraints"]["value"] == pytest.approx(4 * np.pi, rel=5e-4)


def test_error_bounds_hold_99_times_in_100():
    grid, misses = problem_of(study(PLANE)).grid, 0
    for seed in range(400):
        mixture = Mixture(grid, [(Uniform.whole(Box.of(grid)), 128)], seed)
        volume = mixture.volume((mixture.points**2).sum(axis=1) <= 1)
        misses += not within_error(vars(volume), np.pi, share=0.2)
    assert misses <= 4


def test_volume_of_a_small_ball_in_six_dimensions(certify):
    volumes = certify(small_ball(0.01, points=3, steps=20)).summary["volumes"]
    exact = np.pi**3 / gamma(4) * 0.1**6
    assert within_error(volumes["single_set"], exact, 0.05)
    assert abs(volumes["aggregate"]["value"] - exact * np.e**6) <= volumes["aggregate"]["error"]
