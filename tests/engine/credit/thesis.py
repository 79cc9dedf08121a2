"""The credit books of Scott (2015), with the probabilities and the best errors per draw that its tables print."""

from typing import NamedTuple

import numpy as np

from tests.engine.credit.exact import credit, loan


class Row(NamedTuple):
    request: dict
    probability: float  # the best method's estimate
    error: float  # its standard deviation per draw, over the probability


# Appendix C: ten groups' loadings on fifteen factors in thousandths, their PDs and their exposures.
_LOADINGS = """
     15  67  42 129 107  65  93  46  14  86   3  18  66 122 112
    105  85  39  71  51  79  45  59  50  65  56  72  76  85  53
     42 123   2  67  79 106  67  50  76  28 107   1  98  58  15
     32  93  70  43 106  69  72 100  59  74  80  99  11 108  57
     44  52  12  56 114  26  20  95   6  16  67 110  85  69  39
     49 107  19  63 120  59  73  56  30  87 112 118  67  72  52
     71  17  81   9  25  55  90  90 108  77  13 127  22  88 108
     73   8 111 115  33 125  55 122   2   7 117  65 121  47  52
     51  11 126   8 116  80 108 101 112   7  14  35  76  31  50
     51  21  74  56  77  90  94  91  10  20  67  13  57  75  47
"""
_PDS = (0.004, 0.031, 0.012, 0.024, 0.039, 0.017, 0.028, 0.030, 0.017, 0.026)
_EXPOSURES = (1.522, 0.478, 2.457, 0.316, 0.924, 0.746, 1.668, 0.287, 1.273, 0.329)


def ten_groups(obligors, share):
    loadings = (np.array(_LOADINGS.split(), float).reshape(10, 15) / 1000).tolist()
    rows = zip(_EXPOSURES, _PDS, loadings, strict=True)
    groups = [loan(obligors // 10, exposure, pd, 0) | {"loadings": a} for exposure, pd, a in rows]
    return credit(groups, thresholds=[share * obligors])


def alike(obligors=2000, loading=0.3, share=0.4, dof=15):
    return credit([loan(obligors, 1, 0.029, loading)], dof, thresholds=[round(share * obligors)])


def random_lgd(sign=-1):
    """Table 4.1. As the thesis writes it, LGD falls when defaults rise: `sign` = 1 is the downturn."""
    loadings = (sign * np.sqrt(0.0588) * np.array([0.25, np.sqrt(1 - 0.25**2)])).tolist()
    lgd = {"type": "beta", "a": 0.63, "b": 0.975, "loadings": loadings, "correlation": sign * 0.2}
    return credit([loan(200, 1, 0.029, 0.25, lgd=lgd)], thresholds=[20])


ROWS = {
    "3.1, N = 200, x = 0.15": Row(ten_groups(200, 0.15), 4.33e-5, 1.89),
    "3.1, N = 200, x = 0.3": Row(ten_groups(200, 0.3), 1.68e-9, 2.28),
    "3.1, N = 2000, x = 0.15": Row(ten_groups(2000, 0.15), 6.85e-6, 2.22),
    "3.1, N = 2000, x = 0.3": Row(ten_groups(2000, 0.3), 7.94e-11, 2.74),
    "3.2, N = 500": Row(alike(500), 4.27e-5, 2.06),
    "3.2, N = 1625": Row(alike(1625), 3.93e-5, 1.08),
    "3.2, N = 2750": Row(alike(2750), 3.90e-5, 0.471),
    "3.2, N = 3875": Row(alike(3875), 3.88e-5, 0.413),
    "3.2, N = 5000": Row(alike(5000), 3.88e-5, 0.546),
    "3.2, loading 0.1": Row(alike(loading=0.1), 5.53e-9, 0.89),
    "3.2, loading 0.2": Row(alike(loading=0.2), 1.27e-6, 4.45),
    "3.2, loading 0.3": Row(alike(), 3.94e-5, 1.45),
    "3.2, loading 0.4": Row(alike(loading=0.4), 3.66e-4, 0.17),
    "3.2, loading 0.5": Row(alike(loading=0.5), 1.64e-3, 0.59),
    "3.2, x = 0.1": Row(alike(share=0.1), 4.52e-2, 0.14),
    "3.2, x = 0.225": Row(alike(share=0.225), 2.37e-3, 0.18),
    "3.2, x = 0.35": Row(alike(share=0.35), 1.32e-4, 0.777),
    "3.2, x = 0.475": Row(alike(share=0.475), 5.73e-6, 0.591),
    "3.2, x = 0.6": Row(alike(share=0.6), 1.44e-7, 4.76),
    "3.2, 2 dof": Row(alike(dof=2), 8.66e-3, 0.177),
    "3.2, 5 dof": Row(alike(dof=5), 1.21e-3, 0.172),
    "3.2, 7 dof": Row(alike(dof=7), 4.65e-4, 0.256),
    "3.2, 10 dof": Row(alike(dof=10), 1.52e-4, 0.286),
    "3.2, 12 dof": Row(alike(dof=12), 8.33e-5, 0.602),
    "4.1": Row(random_lgd(), 1.85e-7, 3.37),
}
