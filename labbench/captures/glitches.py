"""Finds single samples that do not belong, in a signal of any shape.

Each sample is predicted from those before it. A glitch is a prediction error far beyond the usual, nearly all of which
goes away when that one sample is corrected. An edge or a heartbeat fails that second test.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from labbench.captures.capture import Rows
from procedures.analysis.tones import Real

ORDER = 8
FITTED = 8000  # windows, spread over the record
THRESHOLD = 5.0  # times the error that 1 % of the samples exceed: 13 sigma for Gaussian noise
EXPLAINED = 0.9
MOST_EXAMINED = 500
PIECE = 1 << 15


def find_glitches(samples: Real) -> Rows:
    """`samples` must be finite."""
    if len(samples) < 30 * ORDER:
        return np.zeros(0, np.intp)
    windows = sliding_window_view(samples, ORDER + 1)
    windows = (
        windows[np.random.default_rng(0).integers(len(windows), size=FITTED)] if len(windows) > FITTED else windows
    )
    centre = float(np.median(windows[:, 0]))
    windows = windows - centre
    usual = np.ones(len(windows), bool)
    for _ in range(3):  # so that the glitches themselves do not shape the fit
        weights = np.linalg.lstsq(windows[usual, :-1], windows[usual, -1], rcond=1e-9)[0]
        errors = np.abs(windows[:, -1] - windows[:, :-1] @ weights)
        usual = errors <= np.percentile(errors, 95)
    taps = np.r_[1.0, -weights[::-1]]
    changes = np.abs(np.diff(windows[:, :2])).ravel()
    levels = np.diff(np.unique(windows[:, 0]))
    quantum = float(levels.min()) if len(levels) > 1 else 0.0
    spread = float(np.percentile(errors, 99 if len(samples) > 4000 else 95))
    threshold = THRESHOLD * max(spread, quantum, 1e-5 * float(changes.mean()))

    # The first samples have none before them, and are predicted from those after.
    found = [row for row in _glitches(samples[: 4 * ORDER][::-1], centre, taps, threshold) if row >= 3 * ORDER]
    rows = [4 * ORDER - 1 - row for row in found]
    rows += [row for row in _glitches(samples, centre, taps, threshold) if not rows or row > max(rows) + ORDER]
    return np.unique(np.array(rows, np.intp))


def _glitches(samples: Real, centre: float, taps: Real, threshold: float) -> list[int]:
    suspects: list[int] = []
    for start in range(0, len(samples) - ORDER, PIECE):
        errors = np.convolve(samples[start : start + PIECE + ORDER] - centre, taps, "valid")
        suspects += (np.flatnonzero(np.abs(errors) > threshold) + start + ORDER).tolist()
        if len(suspects) > MOST_EXAMINED * ORDER:
            break
    found: list[int] = []
    for previous, row in zip([-ORDER - 1, *suspects], suspects, strict=False):
        if row - previous <= ORDER:
            continue
        errors = np.convolve(samples[row - ORDER : row + ORDER + 1] - centre, taps, "valid")
        pattern = taps[: len(errors)]
        if (errors @ pattern) ** 2 > EXPLAINED * (pattern @ pattern) * (errors @ errors):
            found.append(row)
    return found
