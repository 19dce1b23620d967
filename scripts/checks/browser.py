"""Use a report's page in Chromium, and follow its links to MLflow, each with a fresh profile.

It needs `chromium` on the PATH, and `pip install playwright`. A folder, if given, gets screenshots.
"""

import re
import shutil
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import Browser, Page, expect, sync_playwright
from services import finish, free_port, service, start

SWEEP = "aisle-train -m D=2,3 K=1,10,100 estimator=iwae,aisle_kl replicates=8 steps=20"
RUNS, WIDTHS = 12, (375, 1024, 1280)
OFFLINE = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


@contextmanager
def visit(browser: Browser, address: str, name: str, width: int = 1300) -> Iterator[Page]:
    with browser.new_context(viewport={"width": width, "height": 900}) as profile:
        page = profile.new_page()
        page.goto(address)
        yield page
        if sys.argv[1:]:
            page.screenshot(path=Path(sys.argv[1], f"{name}.png"))
    print(f"ok: {name}")


def check_tables(page: Page) -> None:
    table = page.locator("#runs ~ .scroll table")
    column = table.locator("th").all_text_contents().index("K") + 1
    cells = table.locator(f"tr:visible td:nth-child({column})")
    for order in (1, -1):
        table.get_by_role("button", name=re.compile(r"^K\b")).click()
        expect(cells).to_have_text((["1"] * 4 + ["10"] * 4 + ["100"] * 4)[::order])
    page.locator("#runs + .filter input").fill("K=10 iwae")
    expect(cells).to_have_text(["10", "10"])
    for typed, count in (("K = 10,100", 8), ("estimator=iwae, D=3", 3), ("K=100,D=3", 2)):
        page.locator("#runs + .filter input").fill(typed)
        expect(page.locator("#runs + .filter output")).to_have_text(f"{count} of {RUNS} rows")
    for typed, said in (("K>1", "not understood"), ("Q=1", "no column")):
        page.locator("#runs + .filter input").fill(typed)
        expect(page.locator("#runs + .filter output")).to_contain_text(said)
    assert "`" not in page.locator("body").inner_text()


def check_width(page: Page, width: int) -> None:
    page.locator("a[href='#setting-6']").first.click()
    expect(page.locator("#setting-6 .ranking")).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    for cell in page.locator(".ranking td:visible").all():
        assert (box := cell.bounding_box()) and box["x"] + box["width"] <= width


def check_print(page: Page) -> None:
    page.emulate_media(media="print")
    for frame in page.locator(".scroll:visible").all():
        assert frame.evaluate("frame => frame.scrollHeight <= frame.clientHeight + 1")


def expect_runs(page: Page) -> None:
    expect(page.get_by_text(f"{RUNS} matching runs")).to_be_visible()


def is_listening(port: int) -> bool:
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


def main(folder: Path, browser: Browser) -> None:
    finish(start(f"{SWEEP} tracking.experiment=first", folder))
    finish(start("aisle-report --out out", folder))
    report, port = (folder / "out/index.html").as_uri(), free_port()
    with visit(browser, report, "tables") as page:
        check_tables(page)
    for width in WIDTHS:
        with visit(browser, report, f"width-{width}", width) as page:
            check_width(page, width)
    with visit(browser, report, "print") as page:
        check_print(page)
    with service(f"aisle-ui --port {port}", folder, lambda: is_listening(port)):
        (printed,) = re.findall(r"http\S+#\S+", (folder / "aisle-ui.log").read_text())
        with visit(browser, printed, "printed-address") as page:
            expect_runs(page)
        with visit(browser, report, "main-link") as page:
            page.get_by_label("MLflow's address").fill(str(port))
            page.get_by_text("the runs of first").click()
            expect_runs(page)
            while not page.url.startswith("file:"):
                page.go_back()
            link = page.get_by_text("the runs of first")
            expect(link).to_have_attribute("href", re.compile(f":{port}/"))
        with visit(browser, report, "ranking-link") as page:
            page.get_by_label("MLflow's address").fill(f"http://127.0.0.1:{port}/")
            page.locator(".ranking a").first.click()
            expect(page.get_by_text("b_error/median").first).to_be_visible()


if __name__ == "__main__":
    expect.set_options(timeout=60_000)
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        program = shutil.which("chromium") or sys.exit("Put chromium on the PATH.")
        main(Path(scratch), playwright.chromium.launch(executable_path=program, args=OFFLINE))
