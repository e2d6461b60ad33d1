from shutil import which

import pytest
from playwright.sync_api import sync_playwright
from pytest import approx
from support import GDP_COST, ROOT, monthly

import optcomb as oc

CHROMIUM = which("chromium") or which("chromium-browser") or which("google-chrome")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on the PATH")
MODELS = ROOT / "models"


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@pytest.fixture
def visit(browser, tmp_path):
    """Open report.html offline, and fail on any script error or request."""
    page, faults = browser.new_page(offline=True, viewport={"width": 375, "height": 700}), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda request: request.url.startswith(("file:", "data:")) or faults.append(request.url))

    def open_report():
        page.goto((tmp_path / "report.html").as_uri())
        page.wait_for_selector(".main-svg")
        return page

    yield open_report
    page.close()
    assert not faults


@pytest.mark.parametrize(
    "command",
    [
        "solve gdp_cost.toml",
        "solve seasonal.toml --holdout 12",
        "solve wma.toml",
        "solve holt_winters.toml --set search=grid",
        "solve regions.toml",
        "frontier gdp_cost.toml",
        "sweep gdp_cost.toml --vary budget=800:1200:100",
        "compare demand.csv",
        "subsets demand.csv",
        "harmonics co2_weekly.csv",
        "gaps co2_weekly.csv",
        "rolling co2_weekly.csv --method wma",
    ],
)
def test_every_report_leads_with_its_answer_and_fits_a_phone(run, visit, command):
    name, file, *rest = command.split()
    done = run(name, MODELS / file, *rest, "--report", "report.html")
    page = visit()
    assert page.inner_text("h1") == done.out.splitlines()[0]
    assert page.evaluate("document.documentElement.scrollWidth") <= 375


def test_the_sliders_agree_with_the_solver(run, visit, gdp, k2):
    run("solve", GDP_COST, "--report", "report.html")
    page = visit()
    assert "Holt 0.73276, SR4 0.26724" in page.inner_text("#answer") and "848.310" in page.inner_text("#answer")
    seen = set()
    for budget, rate, beat_best in [
        (2200, 50, False),
        (2200, 1000, False),
        (3000, 9000, True),
        (800, 1000, True),
        (900, 3000, False),
    ]:
        page.fill("#budget", str(budget))
        page.fill("#quadratic", str(rate))
        page.set_checked("#beat-best", beat_best)
        expected = oc.solve(k2.replace(budget=budget, error_cost={"quadratic": rate}, beat_best=beat_best), gdp, "scip")
        seen.add(expected.bought)
        if expected.solved:
            assert float(page.get_attribute("#answer", "data-total")) == approx(expected.cost.total, rel=1e-12)
            assert all(f"{name} {expected.weights[name]:.5f}" in page.inner_text("#answer") for name in expected.bought)
        else:
            assert f"works is {expected.smallest_budget['budget']}" in page.inner_text("#answer")
    assert len(seen) == 4
    page.fill("#budget-number", "")
    page.fill("#input-budget", "450")
    assert page.inner_text("#answer").startswith("Buy SR4 1.00000")


def test_names_stay_text(visit, tmp_path):
    names = [
        "</script><script>window.ran=1</script>",
        "<img src=x onerror='window.ran=1'>",
        "<a href='x'>{{ 7*7 }}</a>",
    ]
    table = oc.Table.from_frame(monthly().set_axis(["date", "actual", *names], axis=1))
    result = oc.solve(oc.Cost(default_price=0, error_cost={"linear": 9}, must_use=names), table)
    result.save(tmp_path / "report.html")
    page = visit()
    assert page.evaluate("window.ran") is None and page.locator("main img, main a").count() == 0
    for place in ("#answer", "table", "#figure-0"):
        assert all(name in page.text_content(place) for name in names)
    assert "<img" not in result._repr_html_()
