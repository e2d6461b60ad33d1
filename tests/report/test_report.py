import re
from shutil import which

import pytest
from playwright.sync_api import sync_playwright
from pytest import approx
from support import GDP_COST, ROOT, monthly, panel

import optcomb as oc
from optcomb.report.purchase_words import payments
from optcomb.results.document import amount, money, share

CHROMIUM = which("chromium") or which("chromium-browser") or which("google-chrome")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on the PATH")]
MODELS = ROOT / "models"
CUT_OFF = "[...document.querySelectorAll('.scroll')].filter((box) => box.scrollWidth > box.clientWidth + 1).length"
PLOTS = """[...document.querySelectorAll('.js-plotly-plot')].filter((plot) => plot.offsetParent)
    .map((plot) => [plot.layout.title.text, plot.data])"""


@pytest.fixture(scope="module")
def tab():
    """One tab serves every test, because starting a new one takes longer than most of them."""
    with sync_playwright() as playwright:
        page, faults = playwright.chromium.launch(executable_path=CHROMIUM).new_page(offline=True), []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda request: request.url.startswith(("file:", "data:")) or faults.append(request.url))
        yield page, faults


@pytest.fixture
def visit(tab, tmp_path):
    """Open report.html offline, and fail on any script error or request."""
    page, faults = tab
    faults.clear()
    page.set_viewport_size({"width": 375, "height": 700})
    page.emulate_media(media="screen")

    def open_report():
        page.goto((tmp_path / "report.html").as_uri())
        page.wait_for_selector(".main-svg")
        return page

    yield open_report
    page.goto("about:blank")
    assert not faults


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "solve gdp_cost.toml",
        "solve seasonal.toml --holdout 12",
        "solve wma.toml",
        "solve holt_winters.toml --set search=grid",
        "solve regions.toml",
        "solve regions.csv --series region --method median",
        "frontier gdp_cost.toml",
        "sweep gdp_cost.toml --vary budget=800:1200:100",
        "compare demand.csv",
        "subsets demand.csv",
        "harmonics co2_weekly.csv",
        "gaps co2_weekly.csv",
        "rolling co2_weekly.csv --method wma",
        "solve quantile.toml",
        "compare demand_quantiles.csv",
        "solve online.toml",
        "sweep gdp_cost.toml --vary solver=scip,highs",
    ],
)
def test_every_report_leads_with_its_answer_and_fits_a_phone_and_a_laptop(run, visit, command):
    name, file, *rest = command.split()
    done = run(name, MODELS / file, *rest, "--report", "report.html")
    page = visit()
    assert page.inner_text("h1") == done.out.splitlines()[0]
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    page.set_viewport_size({"width": 1280, "height": 700})
    assert page.evaluate(CUT_OFF) == 0


def table_under(page, title):
    rows = page.locator(f"section:visible:has(> h2:text-is('{title}')) tbody tr").all_inner_texts()
    return [row.split("\t") for row in rows]


def assert_page_says(page, spec, expected):
    """Every visible part agrees with a solve from scratch."""
    plots, model = dict(page.evaluate(PLOTS)), page.inner_text("#model").splitlines()
    rates = f"error_cost = {{ linear = {spec.error_cost.linear:g}, quadratic = {spec.error_cost.quadratic:g} }}"
    limits = {f"{key} = {getattr(spec, key):g}" for key in ("budget", "input_budget") if getattr(spec, key) is not None}
    stated = {line for line in model if line.startswith(("budget =", "input_budget =", "error_cost =", "beat_best ="))}
    assert stated == {rates, *limits, *["beat_best = true"] * spec.beat_best}
    if not expected.solved:
        assert page.inner_text("h1") == "No purchase meets these limits." and list(plots) == ["What each budget buys"]
        assert f"{next(iter(expected.smallest_budget.values())):,.12g}" in page.inner_text("#lead")
        assert page.locator("table:visible").count() == 0
        return
    assert float(page.get_attribute("#answer", "data-total")) == approx(expected.cost.total, rel=1e-9)
    assert page.inner_text("h1").startswith(str(expected).partition(" That costs")[0])
    assert f"makes {amount(expected.cost.total)} in all" in page.inner_text("#lead")
    totals = re.findall(r"Total (?:cost )?([\d,.]*\d)", page.inner_text("main"))
    assert set(totals) == {money(expected.cost.total)}
    assert plots["What each budget buys"][1]["x"] == [expected.cost.input]
    assert {row[0] for row in table_under(page, "Purchase") if {"buy", "keep"} & set(row)} == {
        line["name"] for line in payments(expected) if line["bought"]
    }
    if expected.horizon_results is None and "paid" not in expected.details:
        assert plots["Weights"][0]["x"] == approx(expected.weights.tolist(), abs=1e-7)
        assert table_under(page, "Weights") == [[name, share(weight)] for name, weight in expected.weights.items()]
        fitted = next(trace["y"] for trace in plots["Forecasts against actuals"] if trace.get("name") == "combination")
        assert fitted == approx(expected.predict(expected._table).tolist()[: len(fitted)])
        assert [float(row[1]) for row in table_under(page, "Forecast")] == approx(
            [p.value for p in expected.forecast], rel=1e-5
        )
    else:
        assert plots["Mean weight over the series"][0]["x"] == approx(expected.weights.tolist(), abs=1e-7)


def move(page, spec, name, value):
    if name == "beat_best":
        page.set_checked("#beat-best", value)
    elif value is None:
        page.fill(f"#{name.replace('_', '-')}-number", "")
    else:
        page.fill(f"#{name.replace('_', '-')}", str(value))
    if name in ("linear", "quadratic"):
        return spec.replace(error_cost=spec.error_cost.replace(**{name: value}))
    return spec.replace(**{name: value})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "moves", "distinct"),
    [
        (
            "gdp_cost.toml",
            [
                ("budget", 800),
                ("beat_best", False),
                ("budget", None),
                ("quadratic", 50),
                ("linear", 2500),
                ("input_budget", 550),
            ],
            4,
        ),
        ("demand_cost.toml", [("input_budget", 200), ("input_budget", 600), ("linear", 5), ("quadratic", 8)], 3),
        ("portfolio.toml", [("input_budget", 5000), ("input_budget", 16000), ("linear", 2), ("budget", 9000)], 4),
    ],
)
def test_the_whole_page_follows_each_slider(run, visit, file, moves, distinct):
    def solved(spec):
        result = oc.solve(spec, model.table)
        return getattr(result, "portfolio", result)

    model, seen = oc.read_model(MODELS / file), set()
    run("solve", MODELS / file, "--explain", "--report", "report.html")
    page, spec = visit(), model.spec
    at_first = page.inner_text("main")
    assert_page_says(page, spec, solved(spec))
    for name, value in moves:
        spec = move(page, spec, name, value)
        assert_page_says(page, spec, expected := solved(spec))
        assert "Evidence" not in page.inner_text("main") and "flip price" not in page.inner_text("main")
        seen.add(expected.bought)
    page.click("#reset")
    assert len(seen) >= distinct and page.inner_text("main") == at_first


@pytest.mark.slow
def test_sliders_start_from_the_rows_that_decided(visit, tmp_path):
    results = oc.solve_many(
        oc.Cost(purchase="shared", default_price=2, error_cost={"linear": 9}), panel(3, 30), holdout=9
    )
    results.save(tmp_path / "report.html")
    assert float(visit().get_attribute("#answer", "data-total")) == approx(results.portfolio.cost.total)


@pytest.mark.slow
def test_a_frontier_is_repriced(run, visit, gdp, k2):
    run("frontier", GDP_COST, "--report", "report.html")
    (page := visit()).fill("#quadratic", "3000")
    expected = oc.frontier(k2.replace(error_cost={"quadratic": 3000}), gdp)
    assert [row[0] for row in table_under(page, "Frontier")] == [money(point.cost.total) for point in expected]


@pytest.mark.slow
def test_a_series_can_be_found_and_the_page_printed(visit, tmp_path):
    frame = panel(250, 40, 12)
    results = oc.solve_many("nerls", frame.assign(actual=frame["actual"].mask(frame["date"] > "2018-02")))
    results.save(tmp_path / "report.html")
    (page := visit()).fill("#series-search", "S24")
    assert page.inner_text("#series-name") == "s24" and page.inner_text("#series-matches").startswith("11 found")
    page.fill("#series-search", "s249")
    shown = [row.split("\t") for row in page.locator("#series-table tbody tr").all_inner_texts()]
    assert [float(row[3]) for row in shown] == approx([point.upper for point in results["s249"].forecast], rel=1e-5)
    assert page.evaluate("document.getElementById('series-figure').data[1].x") == [row[0] for row in shown] != []
    page.set_viewport_size({"width": 680, "height": 900})
    page.emulate_media(media="print")
    assert page.evaluate(CUT_OFF) == 0 and not page.is_visible("#series-search") and page.is_visible("#series-table")


@pytest.mark.slow
def test_a_wide_table_is_split_and_loses_nothing(visit, tmp_path):
    result = oc.solve(oc.BatesGranger(seasons=4), monthly(rows=40, count=30))
    result.save(tmp_path / "report.html")
    (page := visit()).set_viewport_size({"width": 1280, "height": 700})
    assert page.evaluate(CUT_OFF) == 0 and set(page.locator("th").all_inner_texts()) >= set(result.input.forecasts)


@pytest.mark.slow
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
