"""Each kind of result has the headline that a reader of the job list would look for."""

import json

import pytest

import engine
from engine.spec import parse_request
from tests.services import ROOT
from worker.headlines import headline_of


def result_of(example, **changes):
    request = json.loads((ROOT / f"examples/{example}.json").read_text()) | changes
    return engine.run(parse_request(json.dumps(request)))


def test_the_highest_level_comes_before_any_threshold():
    result = result_of("options", measures={"levels": [0.999, 0.975], "thresholds": [100]})
    found, var = headline_of(result), next(risk.var for risk in result.risk if risk.level == 0.999)
    assert (found.measure, found.name, found.value, found.ci) == ("var", "VaR 99.9%", var.value, var.ci)


def test_a_probability_has_no_currency():
    result = result_of("bonds", measures={"thresholds": [1000]})
    found = headline_of(result)
    assert result.currency
    assert (found.value, found.currency) == (result.tail[0].probability.value, None)


@pytest.mark.parametrize(
    ("example", "measure", "wanted"),
    [
        ("path", "probability", lambda result: result.event.probability.value),
        ("backtest", "exceptions", lambda result: max(result.backtest, key=lambda each: each.level).exceptions),
    ],
)
def test_other_kinds(example, measure, wanted):
    result = result_of(example)
    assert (headline_of(result).measure, headline_of(result).value) == (measure, wanted(result))


def test_a_stress_test_shows_its_worst_loss():
    result = result_of("stress").model_copy(update={"risk": None, "tail": None})
    losses = [each.loss for each in result.scenarios]
    assert min(losses) < headline_of(result).value == max(losses)
