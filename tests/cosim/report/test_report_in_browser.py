"""The pages, opened from files in a real Chromium."""

import shutil

import pytest
import report_samples as samples

from cosim.report import content
from cosim.report.drawing import marks
from cosim.report.pages import render, render_sweep

playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")

COUNT_PIXELS = """(canvas, colour) => {
  const wanted = [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  let count = 0;
  for (let at = 0; at < data.length; at += 4) {
    count += data[at + 3] > 0 && wanted.every((value, n) => Math.abs(data[at + n] - value) < 3);
  }
  return count;
}"""


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path)


@pytest.fixture
def show(browser, tmp_path):
    """Opens a page, and afterwards checks that it raised no error and asked for nothing else."""
    page, path = browser.new_page(offline=True), tmp_path / "report.html"
    errors, requests = [], []
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("console", lambda line: line.type == "error" and errors.append(line.text))
    page.on("request", lambda request: requests.append(request.url))

    def opened(html):
        path.write_text(html, encoding="utf-8")
        page.goto(path.as_uri())
        return page

    yield opened
    page.close()
    assert errors == []
    assert set(requests) == {path.as_uri()}


@pytest.fixture
def result(built_in):
    return built_in("ieee123-fault")


def pixels(page, where, colour):
    return page.locator(f"{where} .frame > canvas").first.evaluate(COUNT_PIXELS, colour)


def titles(page):
    return page.locator("figcaption b:visible").all_inner_texts()


def point_at(page, name):
    x, y = page.evaluate("(name) => map.placeOf(name)", name)
    page.locator("#map .frame > canvas").hover(position={"x": x, "y": y})
    return page.inner_text("#map .tip")


def test_the_verdict_and_the_switching_sheet_are_on_the_first_screen(show, result):
    page = show(render(result))
    assert page.inner_text("h1").startswith("PASS")
    shown = [cell.split("\n")[0] for cell in page.locator("#switching .do").all_inner_texts()]
    assert shown == [each.instruction for each in result.sheet.items]
    playwright.expect(page.locator("#switching .do").nth(2)).to_be_in_viewport(ratio=1)
    for where in ("#map", "#profile", "#error", "#residuals"):
        assert pixels(page, where, marks.BLUE) > 100
    assert pixels(page, "#restoration", marks.ORANGE) > 100


def test_in_print_the_sheet_is_whole_and_has_room_to_sign(show, result):
    page = show(render(result))
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 700, "height": 1000})  # A4, less its margins
    frame = page.locator("#switching .scroll")
    assert frame.evaluate("e => e.scrollHeight <= e.clientHeight && e.scrollWidth <= e.clientWidth")
    assert page.is_visible("text=Time, initials") and page.is_visible("text=Checked by")


def test_the_slider_and_the_colouring_redraw_the_map(show, result):
    page = show(render(result))
    assert pixels(page, "#map", marks.GREEN) == 0
    page.press("#slider", "Home")
    assert pixels(page, "#map", marks.GREEN) > 20  # the ring of the tie that closes
    assert "Step 1: AC voltage along the feeder" in titles(page)
    page.click("#next")
    assert page.inner_text("#step-name") == "Step 2 of 3"
    assert pixels(page, "#map", marks.PURPLE) == 0
    page.select_option("#colouring", "cluster")
    assert pixels(page, "#map", marks.PURPLE) > 20


def test_pointing_at_a_line_tells_its_loading_also_when_zoomed(show, result):
    page = show(render(result))
    loading = result.profiles[-1].loadings_pct[result.layout.branches.index("Line.l55")]
    before = page.evaluate("map.placeOf('Line.l55')")
    page.get_by_title("Zoom in").click()
    assert page.evaluate("map.placeOf('Line.l55')") != before
    assert point_at(page, "Line.l55").split("\n") == [
        "Line.l55",
        "Live",
        f"{loading:.0f} % of its rating",
    ]
    page.get_by_title("Show all").click()
    assert page.evaluate("map.placeOf('Line.l55')") == before


def test_an_operation_leads_to_its_step_and_its_switch(show, result):
    page = show(render(result))
    unmarked = pixels(page, "#map", marks.INK)
    page.locator("#switching tr[data-step]").first.click()
    assert page.inner_text("#step-name") == "Step 1 of 3"
    marked = pixels(page, "#map", marks.INK)
    page.press("#slider", "End")
    page.press("#slider", "Home")
    assert marked > max(unmarked, pixels(page, "#map", marks.INK)) + 100


def test_thousands_of_violations_are_counted_and_the_worst_listed(show, result):
    page = show(render(samples.with_many_violations(result)))
    assert "5,000 voltage, 1 supply" in page.inner_text("#violations p")
    assert page.locator("#violations tbody tr").count() == content.MOST_VIOLATIONS
    assert pixels(page, "#map", marks.PURPLE) > 200


def test_a_validated_plan_with_an_unsolved_step_and_no_coordinates(show, result):
    bare = samples.with_unsolved_step(samples.as_validated(samples.without_coordinates(result)))
    page = show(render(bare))
    assert titles(page) == ["Step 3: no AC solution", "Load restored against supply"]
    assert "not to scale" in page.inner_text("#map figcaption")
    page.click("#previous")
    assert pixels(page, "#profile", marks.BLUE) > 100
    assert "predicts no voltages" in page.inner_text("#remark")


@pytest.mark.parametrize("steps", [1, 100])
def test_crews_and_boundaries_appear_where_they_apply(show, result, steps):
    page = show(
        render(samples.with_boundaries(samples.with_crews(samples.with_steps(result, steps))))
    )
    assert {"Crew routes", "Crew timetable", "Planned − AC"} <= set(titles(page))
    assert pixels(page, "#crews", marks.ORANGE) > 50
    assert page.is_visible("#slider") == (steps > 1)


def test_a_step_without_details_says_so(show, result, monkeypatch):
    monkeypatch.setattr(content, "_MOST_NODE_STEPS", 1)
    page = show(render(result))
    page.select_option("#colouring", "voltage")
    page.click("#previous")
    assert "voltages.csv" in page.inner_text("#remark")
    assert pixels(page, "#map", marks.BLUE) > 100


def test_names_stay_text(show, result):
    page = show(render(samples.with_awkward_names(result)))
    assert samples.AWKWARD in point_at(page, "Line.l55" + samples.AWKWARD)
    for where in ("h1", "#switching", "#violations", "#crews .legend", "#residuals .legend"):
        assert samples.AWKWARD in page.locator(where).first.inner_text()
    assert page.locator("#injected").count() == 0


def test_a_sweep_has_its_table_and_a_map_by_any_column(show, result):
    rows = samples.sweep_rows(result.layout)
    rows[0] |= {"fault": samples.AWKWARD, "message": samples.AWKWARD}
    page = show(render_sweep(result.layout, rows))
    listed = page.locator("#faults tbody td:first-child").all_inner_texts()
    assert listed == [row["fault"] for row in rows]
    assert pixels(page, "#map", marks.RED) == 0
    page.select_option("#colouring", "verdict")
    assert pixels(page, "#map", marks.RED) > 100
    zone = result.layout.bus_zones[result.layout.buses.index("57")]
    assert point_at(page, "Line.l55").split("\n") == ["Line.l55", "Pass", f"zone {zone}"]
