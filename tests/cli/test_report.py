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
