"""Summaries for people and for programs."""

import json

from hpccov.cli.report import print_summary
from hpccov.io.formats.wording import list_briefly

SUMMARY = {
    "rmse": 0.123456789,
    "max": 101325.26,
    "variables": [f"variable_{n}" for n in range(30)],
    "covariance": {"terms": [{f"setting_{k}": k / 7 for k in range(12)}] * 2, "order": 2},
}


def test_lines_are_short_and_numbers_rounded(capsys):
    print_summary(SUMMARY, as_json=False)
    lines = capsys.readouterr().out.splitlines()
    assert lines[:2] == ["rmse: 0.1235", "max: 101325.3"]
    assert max(map(len, lines)) <= 100
    assert lines.count("      setting_1: 0.1429") == 2 and lines[-1] == "  order: 2"


def test_json_keeps_every_digit(capsys):
    print_summary(SUMMARY, as_json=True)
    assert json.loads(capsys.readouterr().out) == SUMMARY


def test_long_lists_are_cut_short():
    text = list_briefly(SUMMARY["variables"])
    assert len(text) <= 110 and text.endswith(", ..., variable_29 (30 in all)")
    assert list_briefly("abc") == "a, b, c"


def test_warnings_are_left_to_standard_error_but_stay_in_json(capsys):
    summary = {"used": 3, "warnings": ["odd"], "observations": {"warnings": ["odder"], "rows": 4}}
    print_summary(summary, as_json=False)
    plain = capsys.readouterr().out
    assert "odd" not in plain and "rows" in plain
    print_summary(summary, as_json=True)
    assert json.loads(capsys.readouterr().out) == summary
