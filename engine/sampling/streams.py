"""Independent random streams, each named by the run's seed and its purpose."""

import numpy as np

_BATCH, _TUNING, _SCRAMBLE, _ATTRIBUTION, _WHAT_IF, _NOISE = range(6)


def _stream(seed: int, *key: int) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key)))


def batch_stream(seed: int, index: int) -> np.random.Generator:
    """The draws of one batch, whichever thread or worker runs it."""
    return _stream(seed, _BATCH, index)


def tuning_stream(seed: int, purpose: int = 0) -> np.random.Generator:
    """Draws for pilots, which no estimate reuses."""
    return _stream(seed, _TUNING, purpose)


def scramble_stream(seed: int, attempt: int = 0) -> np.random.Generator:
    """The keys that scramble a run's Sobol points."""
    return _stream(seed, _SCRAMBLE, attempt)


def noise_stream(seed: int, attempt: int, replicate: int, run: int) -> np.random.Generator:
    """What a run of one replicate's draws share, whichever batches they are in."""
    return _stream(seed, _NOISE, attempt, replicate, run)


def what_if_seed(job_seed: int, seed: int) -> int:
    """For the runs of a what-if, whose errors are then independent of its job's."""
    return int(_stream(job_seed, _WHAT_IF, seed).integers(2**63))


def attribution_stream(seed: int, index: int) -> np.random.Generator:
    """Draws that split a CVaR among groups."""
    return _stream(seed, _ATTRIBUTION, index)
