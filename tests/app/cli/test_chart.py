"""`--chart`: what is drawn is what the result holds."""

import json
from xml.etree import ElementTree

import pytest

from app.cli.run_chart import chart_of
from app.dashboard import EXAMPLES
from engine.spec import Result
from tests.app.cli.test_run import printed, run


def drawn(axes):
    return {line.get_label(): line.get_xydata().tolist() for line in axes.lines}


def test_the_tail_curve_marks_each_level_and_its_label_stays_text(tmp_path):
    label = r"$\bad$ <b>&"
    result = printed(EXAMPLES / "options.json", "--json", "--label", label, "--chart", tmp_path / "tail.SVG")
    assert label in "".join(ElementTree.parse(tmp_path / "tail.SVG").getroot().itertext())
    [axes] = chart_of(Result.model_validate(result)).axes
    assert axes.get_yscale() == "log"
    for name in ("VaR", "CVaR"):
        assert drawn(axes)[name] == [[risk[name.lower()]["value"], 1 - risk["level"]] for risk in result["risk"]]


def test_a_backtest_has_a_panel_for_each_level_with_its_exceptions(tmp_path):
    result = printed(EXAMPLES / "backtest.json", "--json", "--chart", tmp_path / "test.pdf")
    assert (tmp_path / "test.pdf").read_bytes().startswith(b"%PDF")
    for test, axes in zip(result["backtest"], chart_of(Result.model_validate(result)).axes, strict=True):
        series = test["series"]
        beyond = [loss for loss, var in zip(series["loss"], series["var"], strict=True) if loss > var]
        assert [loss for _, loss in drawn(axes)["Exception"]] == beyond != []
        assert axes.get_title("left").split() == f"Basel zone: {test['zone']} {test['verdict']}".split()


@pytest.mark.parametrize(("name", "cause"), [("tail.gif", "End its name"), ("no/tail.png", "folder does not exist")])
def test_a_bad_name_is_refused_before_the_run(tmp_path, name, cause):
    outcome = run(EXAMPLES / "options.json", "--chart", tmp_path / name)
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert cause in outcome.stderr


def test_a_result_with_nothing_to_draw_is_still_printed(tmp_path):
    outcome = run(EXAMPLES / "path.json", "--json", "--chart", tmp_path / "tail.png")
    assert (outcome.exit_code, list(tmp_path.iterdir())) == (1, [])
    assert json.loads(outcome.stdout)["event"]
    assert "no tail curve" in outcome.stderr
