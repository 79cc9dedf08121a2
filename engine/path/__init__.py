"""Path events: the chance that a diffusion touches one level or two before the horizon, in continuous time."""

from engine.path.methods import prepare

__all__ = ["WARM_UP", "prepare"]

WARM_UP: list[dict] = [
    {
        "kind": "path",
        "horizon": {"days": 250},
        "process": {"type": "ou", "start": 0, "reversion": 1, "mean": 0, "vol": 1},
        "event": {"max_above": 1},
        "simulation": {"method": method, "samples": 1_000, "seed": 0},
    }
    for method in ("auto", "crude")
]
