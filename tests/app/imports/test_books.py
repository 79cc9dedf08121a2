"""What the columns of positions and obligors mean."""

import numpy as np
import pytest

from tests.app.imports.files import obligors, positions, refusal

CALL = {"type": "european", "asset": "A", "option": "call", "strike": 100, "expiry": 0.5, "quantity": -10}


@pytest.mark.parametrize(
    ("text", "changes"),
    [
        ("Underlying,Qty,C/P,Strike,Expiration\nA,-10,C,100,0.5", {}),
        ("symbol,contracts,type,strike price,maturity (years)\nA,(10),CALL,100,0.5", {}),
        (
            "ticker,qty,side,type,strike,DTE\nA,10,Short,American put,100,73",
            {"type": "american", "option": "put", "expiry": 0.2},
        ),
        ("ticker,qty,B/S,right,style,strike,expiry\nA,-10,S,c,A,100,0.5", {"type": "american"}),
        ("symbol,qty\nA     270319C00100000,-10", {"expiry": "2027-03-19", "multiplier": 100}),
        ("ticker,qty,cp,strike,expiry,IV (%)\nA,-10,C,100,0.5,0.7", {"implied_vol": 0.007}),
        ("ticker,qty,cp,strike,expiry,iv,mult\nA,-10,C,100,0.5,32.5%,100", {"implied_vol": 0.325, "multiplier": 100}),
        ("ticker,qty,type,strike,expiry,payout\nA,-10,digital call,100,0.5,7", {"type": "digital", "cash": 7}),
        (
            "ticker,qty,type,strike,expiry,barrier\nA,-10,Down-and-out call,100,0.5,90",
            {"type": "barrier", "barrier": 90, "barrier_type": "down_and_out"},
        ),
    ],
)
def test_the_columns_that_people_use_for_an_option(text, changes):
    assert positions(text)["positions"] == [CALL | changes]


@pytest.mark.parametrize(
    "symbol",
    [
        "ALDR  270319P00112500",
        "O:ALDR270319P00112500",
        " -ALDR270319P112.5",
        "ALDR 03/19/2027 112.50 P",
        "ALDR US 03/19/27 P112.5 Equity",
        "aldr 19Mar27 112.5 put",
        "ALDR_031927P112.5",
        "ALDR Mar 19 '27 $112.50 Put",
        "ALDR Mar 19 2027 112.5 Put",
    ],
)
def test_an_option_named_by_its_symbol(symbol):
    put = CALL | {"asset": "ALDR", "option": "put", "strike": 112.5, "expiry": "2027-03-19", "multiplier": 100}
    assert positions(f"symbol,qty\n{symbol},-10")["positions"] == [put]
    assert positions(f"underlying,symbol,qty\nX,{symbol},-10")["positions"] == [put | {"asset": "X"}]


def test_an_unknown_column_of_sides_is_asked_about():
    text = "ticker,view,qty\n" + "A,Buy,1\n" * 100 + "B,Sell,5"
    assert "Row 102, column 'view': 'sell' may mark a short position" in refusal(positions, text)
    assert positions(text, column=["side:view"])["positions"][-1]["quantity"] == -5
    assert positions(text, column=["side:"])["positions"][-1]["quantity"] == 5


@pytest.mark.parametrize("cell", ["Put", "P", "A Jun 120 call", "A 120C", "A270319C00100000"])
def test_an_option_is_never_taken_for_a_stock(cell):
    text = f"ticker,note,qty\nB,,1\nA,{cell},5"
    assert f"Row 3, column 'note': '{cell}' looks like an option" in refusal(positions, text)
    assert positions(text, column=["option:"])["positions"][1]["type"] == "stock"


def test_a_company_name_is_no_option():
    assert len(positions("ticker,name,qty\nA,3D Works Class C,5\nB,Call Centres plc,1")["positions"]) == 2


@pytest.mark.parametrize(
    ("importer", "text", "code"),
    [
        (positions, "ticker,qty,lot size\nA,500,100", "stock_multiplier"),
        (positions, "desk,ticker,qty\nTech,A,5\n,B,7", "blank_groups"),
        (obligors, "ead,pd,lgd (%)\n100,0.01,0.45", "tiny_percentages"),
        (obligors, "ead,pd,lgd\n100,0.25%,45%\n100,0.05,45%", "mixed_units"),
        (obligors, "ead,pd,lgd\n100,0.25,45%\n100,0.5,45%", "high_pd"),
    ],
)
def test_what_is_valid_but_unlikely_draws_a_warning(importer, text, code):
    assert set(importer(text)["warnings"]) - {"correlation_assumed"} == {code}


def test_a_ladder_and_a_stock_with_zeros_for_option_terms():
    text = "ticker,qty,type,strike,expiry,moves,pnl,mult\nA,1,,,,-20%|0|20%,-5|0|3,\nA,2,equity,0,0,,,0"
    assert positions(text)["positions"] == [
        {"type": "pnl_ladder", "asset": "A", "quantity": 1, "moves": [-0.2, 0, 0.2], "pnl": [-5, 0, 3]},
        {"type": "stock", "asset": "A", "quantity": 2},
    ]


def test_assumptions_are_warned_of_until_options_settle_them():
    text = "ticker,qty,cp,strike,expiry,Delta,Trader\nA,-10,C,100,0.5,0.4,x\nA,5,,,,1,x"
    warnings = positions(text)["warnings"]
    assert set(warnings) == {"columns_ignored", "exercise_assumed", "multiplier_assumed"}
    assert "Delta, Trader" in warnings["columns_ignored"]
    part = positions(text, exercise="american", multiplier=100, column=["group:trader"])
    assert set(part["warnings"]) == {"columns_ignored"}
    assert part["positions"] == [
        CALL | {"type": "american", "multiplier": 100, "group": "x"},
        {"type": "stock", "asset": "A", "quantity": 5, "group": "x"},
    ]


def test_a_book_can_be_grouped_by_a_column_that_another_field_reads():
    [position] = positions("ticker,qty,desk\nA,1,x", column=["group:ticker"])["positions"]
    assert (position["asset"], position["group"]) == ("A", "A")


def test_one_asset_in_two_letter_cases():
    part = positions("ticker,qty\naldr,1\nALDR,2\nALDR,3")
    assert {position["asset"] for position in part["positions"]} == {"ALDR"}
    assert "spellings_merged" in part["warnings"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ticker,qty,type\nA,1,warrant", "Row 2, column 'type': 'warrant' is not one of"),
        ("ticker,qty,type,strike\nA,1,stock,100", "Row 2, column 'strike': a position of type stock has no strike"),
        ("ticker,qty,strike,expiry\nA,1,100,0.5", "Row 2: the option (call or put) is missing"),
        ("ticker,qty,cp,strike,expiry\nA,1,C,,0.5", "Row 2, column 'strike': the strike is missing"),
        ("ticker,qty,cp,strike,expiry\nA,1,C,100,30", "Row 2, column 'expiry': 30 could be days or years"),
        ("ticker,qty,cp,strike,expiry (months)\nA,1,C,100,3", "the expiry is missing"),
        ("ticker,qty,cp,strike,expiry,iv\nA,1,C,100,0.5,32", "set the option percent to implied_vol"),
        ("ticker,qty,type,cp,strike,expiry\nA,1,put,C,100,0.5", "Row 2, column 'cp': 'C' contradicts 'put'"),
        ("ticker,qty,side\nA,-1,long", "Row 2, column 'qty': it is negative, but the side is long"),
        ("symbol,qty,strike\nA270319C00100000,1,90", "contradicts the row's strike, 90"),
        ("symbol,qty\nA271319C00100000,1", "271319 is not a date"),
        ("id,ticker,qty\n7,A,1\n7,B,1", "Row 3, column 'id': '7' is already the id of row 2"),
    ],
)
def test_faults_of_a_position(text, message):
    assert message in refusal(positions, text)


def _correlations(part):
    loadings = np.array([obligor["loadings"] for obligor in part["obligors"]])
    return loadings @ loadings.T


def test_the_default_is_basels_corporate_correlation():
    part = obligors("EAD,PD,LGD\n1,0,45%\n1,0.03%,45%\n1,1%,45%\n1,100%,45%")
    assert _correlations(part).diagonal() == pytest.approx([0.24, 0.238213, 0.192784, 0.12], abs=1e-6)
    assert "Basel" in part["warnings"]["correlation_assumed"]


@pytest.mark.parametrize("between", [0, 0.5, 1])
def test_sectors_and_asset_correlations_become_loadings(between):
    text = "ead,pd,lgd,sector,asset correlation\n1,.01,1,Oil,.16\n1,.01,1,OIL,.25\n1,.01,1,Retail,.09"
    expected = [[0.16, 0.2, 0.12 * between], [0.2, 0.25, 0.15 * between], [0.12 * between, 0.15 * between, 0.09]]
    part = obligors(text, sector_correlation=between)
    assert _correlations(part) == pytest.approx(np.array(expected))
    assert [obligor["group"] for obligor in part["obligors"]] == ["Oil", "Oil", "Retail"]


def test_columns_headed_by_the_sectors_are_weights():
    text = "Business;EAD;LGD;PD;rho;A;B\nA;1000,5;0,5;0,02;0,2;1;0\nB;10;0,4;0,1;0,2;0;1\nA;10;1;0,1;0,2;0,5;0,5"
    part = obligors(text, sector_correlation=0)
    assert _correlations(part)[0] == pytest.approx([0.2, 0, 0.2 / np.sqrt(2)])
    assert sum(o["exposure"] * o["pd"] * o["lgd"] for o in part["obligors"]) == pytest.approx(11.405)


def test_own_loadings_recovery_and_basis_points():
    part = obligors("balance,PD (bps),recovery,count,loading 10,loading 2\n5,70,40%,3,0.1,-0.3")
    assert part["obligors"] == [{"exposure": 5, "pd": 0.007, "lgd": 0.6, "count": 3, "loadings": [-0.3, 0.1]}]


def test_loans_to_one_borrower_default_together():
    text = "borrower,ead,pd,lgd\nL1,100,0.01,0.2\nL2,50,0.02,0.5\nL1,300,0.01,0.6"
    first, _ = obligors(text)["obligors"]
    assert (first["exposure"], first["lgd"]) == (400, 0.5)
    assert "Row 5, column 'borrower': 'L2' is also in row 3, with another pd" in refusal(
        obligors, text + "\nL2,1,0.3,1"
    )


def test_percentages_without_a_sign_need_the_option():
    text = "ead,pd\n100,1.5"
    assert "No column holds the lgd" in refusal(obligors, text)
    assert "Row 2, column 'pd': '1.5' does not fit" in refusal(obligors, text, lgd=0.45)
    assert obligors(text, lgd=0.45, percent=["pd"])["obligors"][0]["pd"] == 0.015


def test_a_row_of_units_unnamed_borrowers_and_weighted_averages():
    text = "name,ead,pd,lgd,rho,weighted pd\n,EUR,%,%,,\nn/a,100,0.5,40,0.25,0.3\nn/a,100,0.5,40,0.25,0.3"
    assert obligors(text)["obligors"] == 2 * [{"exposure": 100, "pd": 0.005, "lgd": 0.4, "loadings": [0.5]}]


def test_loadings_beyond_one_are_refused():
    assert "add up to 1.28" in refusal(obligors, "ead,pd,lgd,factor1,factor2\n1,0.1,1,0.8,0.8")


def test_the_borrower_and_the_current_balance_come_first():
    text = "Loan ID,Client No,Loan Amount,Outstanding Principal,PD,LGD\nL1,C1,900,100,0.01,0.5\nL2,C1,900,50,0.01,0.5"
    [obligor] = obligors(text)["obligors"]
    assert (obligor["id"], obligor["exposure"]) == ("C1", 150)


def test_ratings_give_pds_by_a_table():
    text = "ead,rating,lgd\n1,BBB+,1\n1,Baa3,1\n1,BBB-,1\n1,B,1"
    assert "option rating_pd" in refusal(obligors, text)
    part = obligors(text, rating_pd=["BBB=0.2%", "BBB-=0.003", "b=3%"])
    assert [each["pd"] for each in part["obligors"]] == [0.002, 0.002, 0.003, 0.03]
    assert "BBB+, Baa3" in part["warnings"]["ratings_by_grade"]
    assert "Row 5, column 'rating': 'B' is not in the table" in refusal(obligors, text, rating_pd=["BBB=0.2%"])


def test_pds_are_checked_against_ratings():
    text = "ead,rating,pd,lgd\n1,AA,0.03,1\n1,A-,0.07,1\n1,BB+,0.5,1"
    assert "option percent to pd" in refusal(obligors, text)
    assert "pd_against_rating" not in obligors(text, percent=["pd"])["warnings"]
    assert "pd_against_rating" in obligors(text, accept_gaps=True)["warnings"]
    one = "ead,rating,pd,lgd\n1,AA,0.03,1\n1,A-,0.0007,1\n1,BB+,0.005,1"
    assert "Rows 2 are rated investment grade" in obligors(one)["warnings"]["pd_against_rating"]


def test_one_bad_row_is_not_mended_by_dividing_all_the_others():
    text = "ead,pd,lgd\n1,0.01,1\n1,0.02,1\n1,0.03,1\n1,7,1"
    assert "percent" not in refusal(obligors, text)
    assert "Only one PD" in obligors(text, percent=["pd"])["warnings"]["tiny_percentages"]
    assert "option percent to pd" in refusal(obligors, text + "\n1,2.5,1")


def test_loans_may_spell_their_one_currency_in_several_ways():
    text = "ead,pd,lgd,currency\n" + "".join(f"1,0.01,0.4,{name}\n" for name in ("EUR", "eur.", "ＥＵＲ", "€"))
    assert obligors(text)["read"].counts["loan"] == 4
    assert "several currencies, and exposures are not converted: EUR, USD" in refusal(obligors, text + "1,0.01,0.4,usd")
    assert "GBP, GBp" in refusal(obligors, "ead,pd,lgd,currency\n1,0.01,0.4,GBP\n1,0.01,0.4,GBp")
