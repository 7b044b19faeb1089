"""The error of each piece of a path, and how to cut the pieces that are to blame."""

import numpy as np

from ot_action._arrays import Array, Indices, Mask
from ot_action.geodesics._paths import SOLVE_DEGREE, Paths
from ot_action.geodesics.refining._iterate import DISTORTED, FOOLED, SLIGHT_DAMPING, Iterate
from ot_action.geodesics.refining._shape import MAX_CONTRAST

CREASE_MARGIN = 2.0  # on the extrapolated error
SLOWEST_DECAY = 0.5  # of the coefficients over two degrees; any slower, and the rules disagree
RATE = 1.5 * SOLVE_DEGREE  # order of the error in a piece's length; twice the degree in the limit
SPLIT_MARGIN, MAX_SPLITS = 2, 3  # aim under the tolerance, but trust the rate only so far
STEEP = 0.9  # share of the greatest log contrast at which a piece is cut before it gets there
MOST_CONTRAST = 1e30  # counted in one cut, which bounds it to some twenty parts
CHEATED = 0.05  # relative gap between the two rules at which a path bends to fool the coarser
COLLAPSED = 0.15  # of both its neighbours' length, at which a piece only hinders them
BENT = 0.9  # chord over arc, under which the chord no longer stands for the direction


def piece_errors(paths: Paths, solved: Iterate, check: Iterate, extent: Array) -> Array:
    """Two rules disagree on one curve, and the higher degree of `paths` finds a better curve."""
    quadrature = np.fmax(np.abs(check.value - solved.value), extent * _crease(paths, check.profile))
    # A damped step sees only a part of what there is to gain.
    unseen = np.where(check.damping > SLIGHT_DAMPING, 1 + check.damping, 1)
    errors = np.where(check.idle, check.value, quadrature + check.gain * paths.spread(unseen))
    return np.where(np.isnan(errors), np.inf, errors)


def _crease(paths: Paths, profile: Array) -> Array:
    """The error of the mean of `profile`, extrapolated from its top coefficients to degree 16.

    At a sharp ridge in the integrand two rules can be wrong alike, but the decay is slow.
    """
    top = np.abs(paths.rule.to_chebyshev[-4:] @ profile.T)
    below, last = top[0] + top[1], top[2] + top[3]
    return CREASE_MARGIN * last * np.square(np.square(np.fmin(last / below, SLOWEST_DECAY)))


def choose_splits(paths: Paths, solved: Iterate, check: Iterate, excess: Array) -> Indices:
    """Into how many to cut each piece, given its error as a multiple of what it is allowed."""
    wanted = np.where(np.isnan(excess), 2, (SPLIT_MARGIN * excess) ** (1 / RATE))
    splits = np.ceil(np.clip(wanted, 1, MAX_SPLITS)).astype(np.int64)
    distorted = (solved.phase == DISTORTED) | (check.phase == DISTORTED)
    if distorted.any():  # errors mean little there
        splits = np.where(paths.spread(distorted), _mending_splits(paths, solved, check), splits)
    splits[paths.spread(solved.phase == FOOLED)] = 2
    return np.where(check.idle, 1, splits)


def _mending_splits(paths: Paths, solved: Iterate, check: Iterate) -> Indices:
    by_node = (np.ascontiguousarray(state.profile.T) for state in (solved, check))
    contrast = np.fmax(*(profile.max(axis=0) / profile.min(axis=0) for profile in by_node))
    steepness = np.log(np.clip(np.nan_to_num(contrast), 1, MOST_CONTRAST)) / np.log(MAX_CONTRAST)
    splits = np.where(steepness > STEEP, np.ceil(2 * steepness), 1).astype(np.int64)
    splits[_collapsed(paths) & (splits == 1)] = 0
    cheated = np.abs(check.value - solved.value) > CHEATED * check.value
    splits[(_bent(paths) | cheated) & (splits == 1)] = 2
    return splits


def _collapsed(paths: Paths) -> Mask:
    """Inner pieces that a cut corner has squeezed."""
    share = paths.duration
    squeezed = share < COLLAPSED * np.minimum(np.roll(share, 1), np.roll(share, -1))
    squeezed[paths.first[:-1]] = squeezed[paths.first[1:] - 1] = False
    return squeezed


def _bent(paths: Paths) -> Mask:
    chords = paths.nodes[:, -1] - paths.nodes[:, 0]
    return np.sqrt(np.einsum("ea,ea->e", chords, chords)) < BENT * (
        paths.speeds() @ paths.rule.weights
    )
