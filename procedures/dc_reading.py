"""The level of an output that holds still, and how well a record tells it."""

import math

import numpy as np

from procedures.analysis.uncertain import Uncertain
from procedures.records import Record

BLOCK = 0.08  # seconds; means this long are independent behind a demodulator's filter


def mean_level(record: Record, channel: str) -> Uncertain:
    """A constant reading is fine here: the output is a DC level."""
    samples = record.raw(channel)
    if record.railed(channel):
        record.samples(channel)
    blocks = [block.mean() for block in np.array_split(samples, min(max(int(record.duration / BLOCK), 4), 24))]
    noise = float(np.std(blocks, ddof=1)) / math.sqrt(len(blocks)) * (1 + 1.8 / (len(blocks) - 1))  # as Student's t
    code = record.info.converter.step if record.info.converter else 0.0
    dither = max((float(samples.std()) / code) ** 2 - 1 / 12, 0.0) if code else 0.0
    undithered = math.exp(-2 * math.pi**2 * dither) * code / math.sqrt(12)
    parts = {
        f"noise: record @{record.info.name}": noise,
        f"instrument: resolution @{record.info.name}": undithered,
        "instrument: digitizer zero": record.info.zero_error,
    }
    return Uncertain(float(samples.mean()), parts)
