"""Which of the points found are kept."""

import numpy as np
import pytest

from jax_smoo._pareto import spreading
from jax_smoo._pareto.archive import Archive, Points, Scales


def archive_of(losses, capacity=None, first=1):
    losses = np.asarray(losses, float)
    none, ones = np.zeros((len(losses), 0)), np.ones(losses.shape[1])
    x = np.zeros((len(losses), 1), np.float32)
    points = Points(x, [], losses, none, none > 0, 0 * losses + 1, none)
    return Archive.of(points, capacity, Scales(ones, first * ones, np.ones(0)), np.zeros(1, bool))


def line(*pieces):
    way = np.concatenate([np.linspace(*piece, 500) for piece in pieces])
    return np.stack([way, 1 - way], axis=1)


def test_a_line_is_cut_evenly_however_its_points_crowd():
    places = line((0, 0.1), (0.1001, 1))
    chosen = places[spreading.spread(places, 11), 0]
    np.testing.assert_allclose(np.sort(chosen), np.linspace(0, 1, 11), atol=0.01)


def test_the_ends_of_every_piece_are_chosen():
    places = line((0, 0.2), (0.5, 0.6), (0.9, 1))
    chosen = places[spreading.spread(places, 12), 0]
    assert len(chosen) == 12
    assert {0, 0.2, 0.5, 0.6, 0.9, 1} <= set(chosen)


def test_a_knee_gets_points_though_the_tails_span_decades():
    way = np.geomspace(1e-4, 1e4, 2000)
    losses = archive_of(np.stack([way, 1 / way], axis=1)).spread(40).losses
    assert ((losses > 0.1) & (losses < 10)).all(axis=1).sum() >= 4


@pytest.mark.parametrize("far", [[-1e-9, 50], [-0.01, 1e10]], ids=["no-gain", "real-gain"])
def test_a_far_point_stays_only_if_it_gains_something_and_never_ousts_the_front(far):
    losses = archive_of([*line((0, 1)), far]).points.losses
    assert len(losses) == 500 + (far[0] < -1e-3)


def test_of_two_close_points_the_one_behind_is_thinned_out():
    front = line((0, 1))[::50]
    behind = front[1:-1] + np.array([-0.001, 0.01])
    np.testing.assert_array_equal(archive_of([*front, *behind], len(front)).points.losses, front)


def test_a_far_point_is_not_kept_for_its_rounding_error():
    """In single precision, 2000 * cos(pi / 2) is below zero."""
    far = [np.float32(2000) * np.cos(np.float32(np.pi / 2)), 2000]
    assert len(archive_of([*line((0, 1)), far], first=1000).points.losses) == 500


@pytest.mark.parametrize("choose", [spreading.spread, spreading.thinned])
def test_the_corners_of_a_surface_are_kept(choose):
    rng = np.random.default_rng(0)
    # Points on the edges tie for every end, and crowd the corners.
    directions = rng.random((600, 6)) ** 4 * (rng.random((600, 6)) < 0.6)
    directions = directions[directions.max(axis=1) < 0.98 * np.linalg.norm(directions, axis=1)]
    near_corners = np.eye(6) + 0.05 * np.roll(np.eye(6), 1, axis=1)
    points = np.vstack([directions, near_corners, np.eye(6) + 1e-4])
    sphere = points / np.linalg.norm(points, axis=1, keepdims=True)
    assert (sphere[choose(sphere, 40)].max(axis=0) > 0.9999).all()
