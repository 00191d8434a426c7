"""The decay that follows a change of stimulus, as terms of a linear fit, so that no record has to wait for it."""

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]

RINGS = 20.0  # how much of the residual, in variances, a ringing decay must explain beyond a plain one


def transient_terms(samples: Real, others: Real, fastest: float) -> Real:
    """The two rows that take up most of what the rows `others` cannot.

    They are those of a pole with its derivative, which is also a double pole, or those of a Butterworth pair.
    `fastest` is the most time constants that the record may be long.
    """
    times = np.linspace(0, 1, len(samples))
    basis = others / np.linalg.norm(others, axis=1)[:, None].clip(1e-30)
    inverse = np.linalg.inv(basis @ basis.T + 1e-12 * np.eye(len(basis)))
    left = samples - inverse @ (basis @ samples) @ basis

    def explained(terms: Real) -> Real:
        overlap = terms @ basis.T
        gram = terms @ terms.swapaxes(1, 2)
        gram = gram * (1 + 1e-10 * np.eye(terms.shape[1])) - overlap @ inverse @ overlap.swapaxes(1, 2)
        projections = terms @ left
        return np.asarray((np.linalg.solve(gram, projections[..., None])[..., 0] * projections).sum(axis=1))

    def search(ringing: bool) -> tuple[float, Real]:
        rates = np.geomspace(1.0, fastest, 9)
        for _ in range(3):
            terms = _terms(rates, times, ringing)
            scores = explained(terms)
            best = int(np.argmax(scores))
            rates = (rates[best] * (rates[1] / rates[0]) ** np.linspace(-0.75, 0.75, 7)).clip(0.5)
        return float(scores[best]), terms[best]

    plain, terms = search(ringing=False)
    variance = max(float(left @ left) - plain, 0.0) / len(samples)
    if plain > 10 * RINGS * variance:
        ringing, other_terms = search(ringing=True)
        if ringing > plain + RINGS * variance:
            return other_terms
    return terms


def _terms(rates: Real, times: Real, ringing: bool) -> Real:
    angles = rates[:, None] * times
    decay = np.exp(-angles)
    return np.stack((decay * np.cos(angles), decay * np.sin(angles)) if ringing else (decay, decay * angles), axis=1)
