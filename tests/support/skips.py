"""With CI=true a test that skips has failed, unless it is listed here with its reason."""

import os

import pytest

ALLOWED = {
    "test_coverage_names_the_branches_that_a_call_did_not_take": "coverage is measured on Anvil",
}
"""The first skips on Ganache, and CI runs the contract tests on Anvil too."""


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    return _judged((yield), item.name)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report(collector):
    return _judged((yield), collector.name)


def _judged(report, name):
    if report.skipped and os.environ.get("CI") == "true":
        expected = vars(report).pop("wasxfail", None)
        reason = report.longrepr[2].removeprefix("Skipped: ") if expected is None else expected
        if ALLOWED.get(name) != reason:
            report.outcome = "failed"
            report.longrepr = f"skipped in CI, and not listed in tests/support/skips.py: {reason}"
    return report
