"""Path requests for the tests and the benchmark. A case is a process, an event and a horizon in years."""

import engine
from engine.spec import parse_request

METHODS = {
    "crude": {"method": "crude"},
    "constant": {"method": "cross_entropy", "drift": "constant"},
    "piecewise": {"method": "cross_entropy", "drift": "piecewise"},
    "auto": {"method": "auto"},
}


def request(process: dict, event: dict, years: float = 1.0, **simulation) -> dict:
    horizon = {"days": 250 * years, "days_per_year": 250}
    simulation = {"seed": 1, **simulation}
    return {"kind": "path", "horizon": horizon, "process": process, "event": event, "simulation": simulation}


def run(*case, **simulation):
    return engine.run(parse_request(request(*case, **simulation)))


def estimates(result):
    return result.event.probability, result.event.terminal_mean, result.event.terminal_mean_square


def codes(result) -> list[str]:
    return [warning.code for warning in result.warnings]


def cir(start=0.06, reversion=0.5, mean=0.06, vol=0.15) -> dict:
    return {"type": "cir", "start": start, "reversion": reversion, "mean": mean, "vol": vol}


def ou(start=0.06, reversion=1.0, mean=0.0, vol=2**0.5) -> dict:
    return {"type": "ou", "start": start, "reversion": reversion, "mean": mean, "vol": vol}


def gbm(start=100.0, drift=0.05, vol=0.2) -> dict:
    return {"type": "gbm", "start": start, "drift": drift, "vol": vol}


# Scott 2015, figures 2.4 and 2.6: the defaults of `cir` and `ou` are the thesis's parameters.
THESIS = {
    "cir, max 0.15": (cir(), {"max_above": 0.15}, 1),
    "cir, max 0.25": (cir(), {"max_above": 0.25}, 1),
    "cir, max 0.5": (cir(), {"max_above": 0.5}, 1),
    "ou, max 1 and min -1": (ou(), {"max_above": 1, "min_below": -1}, 1),
    "ou, max 2 and min -1.5": (ou(), {"max_above": 2, "min_below": -1.5}, 1),
    "ou, max 3.5 and min -3": (ou(), {"max_above": 3.5, "min_below": -3}, 1),
}

FAST_RATE = {"start": 0.03, "reversion": 10, "mean": 0.03}

# Events that suit a Brownian proposal badly.
HARD = {
    "ou, reversion 10": (ou(**FAST_RATE, vol=0.02), {"max_above": 0.05}, 1),
    "ou, 5 years": (ou(), {"max_above": 4.5}, 5),
    "ou, reversion 10 for 5 years": (ou(**FAST_RATE, vol=0.02), {"max_above": 0.055}, 5),
    "ou, both levels, reversion 10 for 5 years": (
        ou(**FAST_RATE, vol=0.02),
        {"max_above": 0.05, "min_below": 0.012},
        5,
    ),
    "ou, both levels, the upper nearer": (ou(), {"max_above": 1.5, "min_below": -2.5}, 1),
    "ou, both levels, the lower nearer": (ou(), {"max_above": 2.5, "min_below": -1.5}, 1),
    "ou, the drift favours the farther level first": (ou(start=2, reversion=3), {"max_above": 3, "min_below": 1.5}, 1),
    "ou, far start, level on the way": (ou(0.2, 2, 0.03, 0.01), {"min_below": 0.045}, 1),
    "ou, far start, level past the mean": (ou(0.2, 10, 0.03, 0.03), {"min_below": 0.005}, 1),
    "ou, far start, against the drift": (ou(0.2, 2, 0.03, 0.05), {"max_above": 0.23}, 1),
    "ou, both levels next to the start": (ou(), {"max_above": 0.061, "min_below": 0.0599}, 1),
    "ou, one level next to the start": (ou(), {"max_above": 0.0601, "min_below": -3}, 1),
    "cir, reversion 10": (cir(reversion=10), {"max_above": 0.1}, 1),
    "cir, 5 years": (cir(), {"max_above": 0.4}, 5),
    "cir, reversion 10 for 5 years": (cir(reversion=10), {"max_above": 0.11}, 5),
    "cir, minimum near zero": (cir(), {"min_below": 1e-4}, 1),
    "cir, minimum nearer zero, 5 years": (cir(), {"min_below": 1e-6}, 5),
    "cir, minimum, reversion 10 for 5 years": (cir(reversion=10, vol=0.5), {"min_below": 0.001}, 5),
    "cir, both levels": (cir(), {"max_above": 0.2, "min_below": 0.001}, 5),
    "cir, on the Feller boundary": (cir(0.04, 0.5, 0.04, 0.2), {"max_above": 0.3}, 5),
    "cir, on the Feller boundary, minimum": (cir(0.04, 0.5, 0.04, 0.2), {"min_below": 1e-6}, 5),
    "cir, start near zero": (cir(start=1e-5), {"max_above": 0.12}, 1),
    "cir, far start": (cir(0.5, 4, 0.04, 0.1), {"min_below": 0.03}, 1),
    "cir, reaches zero": (cir(0.04, 1, 0.04, 0.6), {"max_above": 1}, 2),
    "cir, reaches zero, both levels": (cir(0.04, 1, 0.04, 0.6), {"max_above": 0.5, "min_below": 1e-4}, 2),
    "cir, mostly at zero": (cir(0.04, 0.3, 0.04, 0.9), {"max_above": 2}, 5),
    "cir, no reversion, minimum": (cir(reversion=0), {"min_below": 0.001}, 2),
    "ou, all but certain": (ou(**FAST_RATE, vol=0.02), {"max_above": 0.033}, 1),
    "gbm, both levels": (gbm(), {"max_above": 150, "min_below": 70}, 1),
    "gbm, level next to the start": (gbm(), {"min_below": 99.999}, 5),
}
