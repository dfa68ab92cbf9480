import html
import re
from functools import cache

import pytest

from qiskit_gst import GSTError
from qiskit_gst.report.page import report_page
from qiskit_gst.report.text import plain, small, table
from tests.report.browser import CHROMIUM, chromium_tab
from tests.report.estimates import HOSTILE, KINDS, MARKUP, estimate_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@cache
def page_of(kind):
    return report_page(estimate_of(kind), source=MARKUP if kind == "hostile" else "")


def words(page):
    return " ".join(
        html.unescape(re.sub(r"<style>.*</style>|<[^>]*>", " ", page, flags=re.S)).split()
    )


@pytest.fixture(scope="module")
def tab(tmp_path_factory):
    if CHROMIUM is None:
        pytest.skip("Chromium is not on the PATH")
    with chromium_tab(tmp_path_factory.mktemp("profile")) as opened:
        yield opened


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_estimate_has_a_whole_report(kind):
    estimate, page = estimate_of(kind), page_of(kind)
    free = len(estimate.target.gates) - len(estimate.fixed_gates)
    sections = re.findall('<section id="(.*?)"', page)
    assert sections == ["verdict", "diagnosis", "knobs", "gates", "spam", "violation", "method"]
    assert page.count("<img ") == 4 + 2 * free
    assert len(page) < 2e6
    for text in (words(page), str(estimate), words(estimate._repr_html_())):
        assert f"N_sigma = {estimate.goodness_of_fit.n_sigma:z.2f}" in text
        assert not re.search(r"\b(nan|inf)\b", text)


def test_a_good_fit_says_what_to_recalibrate():
    estimate = estimate_of("good")
    for text in (words(page_of("good")), str(estimate), words(estimate._repr_html_())):
        assert "The model fits" in text and "Wildcard" not in text
        angle = re.search(r"Recalibrate first\W+x over-rotates by ([\d.]+)", text)
        assert float(angle[1]) == pytest.approx(20, abs=1)
        assert re.search(r"z +fixed +fixed", text)
    assert re.findall(r"(\w+ \w+) ‡", words(page_of("good")))[0] == "Eigenvalue infidelity"
    assert "Diamond distance †" not in words(page_of("good"))


def test_a_rejected_fit_opens_with_caveats_and_the_wildcard_beside_the_distance():
    estimate = estimate_of("rejected")
    verdict = words(page_of("rejected").partition('<section id="gates"')[0])
    row = estimate.metrics.loc["x"]
    distance = small(row["diamond_distance"], row["diamond_distance_std"])
    for text in (verdict, " ".join(str(estimate).split())):
        assert "The model is rejected" in text and estimate.caveats[0] in text
        assert f"{distance} {small(estimate.wildcard.gates['x'])}" in text


def test_several_preparations_and_measurements_are_all_shown():
    text = words(page_of("two-spam"))
    assert re.search(
        "zero 0.99.* plus 0.99.* Measurement Z .* Measurement trine .* Outcome c", text
    )


def test_names_stay_text_in_jupyter_and_at_the_terminal():
    estimate = estimate_of("hostile")
    assert "<script" not in estimate._repr_html_()
    assert MARKUP in html.unescape(estimate._repr_html_())
    assert all(line.isprintable() and len(line) <= 100 for line in str(estimate).split("\n"))


def test_plain_text():
    assert plain("1 ± 2 门\n", "ascii") == r"1 +/- 2 \u95e8\n"
    assert table([["门", "a"], ["x", "b"]]) == ["门  a", "x   b"]


def test_report_checks_its_path_and_writes_utf8(tmp_path):
    with pytest.raises(GSTError, match="does not exist"):
        estimate_of("unstructured").report(tmp_path / "missing" / "report.html")
    estimate_of("unstructured").report(tmp_path / "report.html")
    assert "2ΔlogL" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("width", [1200, 360])
@pytest.mark.parametrize("kind", ["hostile", "two-qubits"])
def test_a_browser_fetches_nothing_logs_nothing_and_fits_the_page(tab, tmp_path, kind, width):
    path = tmp_path / "report.html"
    path.write_text(page_of(kind), "utf-8")
    tab.open(path, width)
    assert tab.evaluate("document.querySelectorAll('script, #planted').length") == 0
    assert tab.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert tab.evaluate("document.documentElement.scrollWidth") <= width
    assert tab.requests == [path.as_uri()]
    assert tab.console == []
    if kind == "hostile":
        shown = tab.evaluate("document.querySelector('#verdict').innerText")
        assert HOSTILE[0] in shown and HOSTILE[1] in shown


def test_the_browser_would_notice_markup(tab, tmp_path):
    path = tmp_path / "unescaped.html"
    path.write_text(MARKUP)
    tab.open(path, 1200)
    assert tab.evaluate("document.querySelectorAll('script, #planted').length") == 2
    assert (tmp_path / "x").as_uri() in tab.requests
    assert tab.console
