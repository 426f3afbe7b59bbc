import gc
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

os.environ["BATTERY_SIM_DEBUG"] = "1"
os.environ["MPLBACKEND"] = "agg"
os.environ.setdefault("BATTERY_SIM_CACHE", str(Path(__file__).parents[1] / ".pytest_cache/models"))
# The test workers fill the cores, so BLAS's own threads would spin while they wait for one.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Compiling makes objects by the million, and each collection walks every imported library.
gc.set_threshold(50_000, 20, 20)


@pytest.fixture(scope="session", autouse=True)
def _no_compile_notice():
    """What a test prints must not depend on whether it is the first to need a kernel."""
    from battery_sim.core import compile_notice

    compile_notice.PARTS.clear()


@pytest.fixture(scope="session")
def lab_data():
    """The folder of real lab files; the test is skipped without it."""
    folder = os.environ.get("BATTERY_SIM_LAB_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set BATTERY_SIM_LAB_DATA to the folder of lab files")
    return Path(folder).resolve()


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process: `cli("list")` gives `.code`, `.out` and `.err`."""
    from battery_sim.cli.main import main

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=stopped.value.code or 0, out=out, err=err)

    return run


@pytest.fixture
def browser():
    """Opens a file in Chromium and gives the Playwright page.

    The test fails if the page logs an error, opens a dialog or asks for anything but itself.
    """
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("chromium is not on PATH")
    from playwright.sync_api import sync_playwright

    problems = []
    with sync_playwright() as playwright:
        chrome = playwright.chromium.launch(
            executable_path=chromium,
            args=["--disable-background-networking", "--disable-component-update"],
        )

        def visit(path):
            address = Path(path).resolve().as_uri()

            def check(request):
                if request.url != address and not request.url.startswith("data:"):
                    problems.append(request.url)

            page = chrome.new_page(offline=True, viewport={"width": 1200, "height": 900})
            page.on("request", check)
            page.on("pageerror", problems.append)
            page.on("console", lambda m: m.type == "error" and problems.append(m.text))
            page.on("dialog", lambda d: (problems.append(d.message), d.dismiss()))
            page.goto(address)
            return page

        yield visit
        chrome.close()
    assert not problems
