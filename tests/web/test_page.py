"""An ONNX export in headless Chromium, and in transformers.js."""

import json
import re
import shutil
import subprocess
import textwrap
import threading
import unicodedata
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from samples import LEARNED, ROOT

import myt5_hf
from myt5_hf.model.checkpoint import ONNX_EXPORT_FILES, update_record
from myt5_hf.publishing.onnx_export import RUNTIME_VERSION

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
pytestmark = pytest.mark.slow
HOW_TO = (ROOT / "docs/how-to/13-run-in-a-browser.md").read_text(encoding="utf-8")
# Chromium may look up no name, so nothing can reach another host.
OFFLINE = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--disable-background-networking"]


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("needs Chromium")
    expect.set_options(timeout=90_000)
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=OFFLINE)


@pytest.fixture(scope="session")
def export(node_modules):
    return partial(myt5_hf.export, format="onnx", runtime=node_modules / "onnxruntime-web")


@pytest.fixture(scope="session")
def site(learned, export, tmp_path_factory):
    folder = tmp_path_factory.mktemp("web") / "site"
    export(learned, folder, dtype="int8")
    return folder


class PlainServer(SimpleHTTPRequestHandler):
    """Like many servers, it knows neither .mjs nor .wasm."""

    extensions_map = dict.fromkeys((".mjs", ".wasm"), "application/octet-stream")

    def log_message(self, *_):
        pass


@pytest.fixture
def visit(browser):
    """Serves a folder, and opens its page on a phone's screen."""
    context = browser.new_context(viewport={"width": 360, "height": 640})
    servers = []

    def visit(folder):
        servers.append(ThreadingHTTPServer(("127.0.0.1", 0), partial(PlainServer, directory=folder.parent)))
        threading.Thread(target=servers[-1].serve_forever, args=(0.02,), daemon=True).start()
        page = context.new_page()
        page.goto(f"http://127.0.0.1:{servers[-1].server_port}/{folder.name}/")
        return page

    visit.context = context
    yield visit
    context.close()
    for server in servers:
        server.shutdown()
        server.server_close()


def output_for(page, text):
    expect(page.locator("#status")).to_have_text(re.compile("Ready|Done"))
    page.fill("#input", text)
    page.click("#run")
    expect(page.locator("#status")).to_contain_text("Done")
    return page.text_content("#output")


@pytest.fixture
def changed(export, tmp_path):
    """Exports a model with other entries in its record, and gives it too."""

    def make(name, **entries):
        model, tokenizer = myt5_hf.load_model(name), myt5_hf.MyT5Tokenizer.from_pretrained(name, spelled=True)
        update_record(model.config, **entries)
        for part in (model, tokenizer):
            part.save_pretrained(tmp_path / "changed")
        export(tmp_path / "changed", tmp_path / "site")
        return tmp_path / "site", partial(myt5_hf.generate, model, tokenizer, constrained=False, only_change=())

    return make


def test_a_keyboard_alone_gets_the_outputs_and_no_other_host_is_asked(visit, site, learned):
    asked = []
    visit.context.on("request", lambda request: asked.append(request.url.removeprefix("blob:")))
    page = visit(site)
    page.keyboard.press("Tab")
    page.keyboard.type("\n\n".join(LEARNED))
    expect(page.locator("#output")).to_have_text("\n\n".join(LEARNED.values()))
    assert page.text_content("#output") == "\n\n".join(LEARNED.values())
    expect(page.locator("#progress")).to_be_hidden()

    text = page.input_value("#input")
    length = len(myt5_hf.MyT5Tokenizer.from_pretrained(learned)(text).input_ids) - 1
    assert page.text_content("#lengths").startswith(f"{length} bytes for the model, and {len(text.encode())} in UTF-8.")
    assert {urlsplit(url).hostname for url in asked} == {"127.0.0.1"}


def test_the_progress_bar_fills_while_the_files_load(visit, site):
    visit.context.add_init_script(
        "window.shown = [];"
        "new MutationObserver((changes) => shown.push(...changes.map((change) => Number(change.oldValue))))"
        ".observe(document, {subtree: true, attributeFilter: ['value'], attributeOldValue: true});"
    )
    page = visit(site)
    expect(page.locator("#status")).to_contain_text("Ready")
    shown = page.evaluate("[...shown, document.getElementById('progress').value]")
    assert shown == sorted(shown)
    assert len(set(shown)) > 4
    assert shown[-1] == 1


def test_the_page_prepares_inputs_as_python_does(visit, changed):
    prefixes = {"<b>one</b>": "one: ", "vie": "vie: "}
    finetuning = {"prefixes": prefixes, "language_prefix": True, "target_language_prefix": True}
    folder, generate = changed("myt5-mini", normalise="nfd", finetuning=finetuning)
    page = visit(folder)
    expect(page.locator("option")).to_have_text(list(prefixes))
    page.select_option("#language", label="vie")
    text = "Tiếng Việt và 한국어"
    assert output_for(page, text) == generate([text], target_language="vie")[0]
    assert page.text_content("#pieces") == unicodedata.normalize("NFD", text)
    assert output_for(page, f"one: {text}") == generate([f"one: {text}"])[0]


def test_a_restoring_model_gets_pieces_and_typed_text_stays_text(visit, changed):
    folder, generate = changed("myt5-mini", finetuning={"corrupt": ["marks"], "piece_tokens": 30, "longest_input": 30})
    page = visit(folder)
    text = "  The river runs to the sea.  We walk home at night. "
    assert output_for(page, text) == generate([text])[0]
    assert "does not restrict" in page.text_content("#notes")

    output_for(page, "مرحبا <img src=x onerror=alert(1)> " + "w" * 80)
    assert page.locator("main img").count() == 0
    assert page.evaluate("getComputedStyle(document.getElementById('pieces')).direction") == "rtl"
    assert page.evaluate("document.documentElement.scrollWidth") == 360

    page.fill("#input", "The river runs to the sea. " * 2000)
    expect(page.locator("#output")).to_contain_text("river")
    assert page.text_content("#status") == "Writing…"
    page.click("#stop")
    expect(page.locator("#status")).to_contain_text("Stopped")
    page.fill("#input", "")
    assert output_for(page, text) == generate([text])[0]


def test_too_long_a_line_is_refused_and_the_page_goes_on(visit, site):
    page = visit(site)
    page.fill("#input", "xy" * 3000)
    expect(page.locator("#error")).to_contain_text("the limit is 4096")
    page.fill("#input", "Hello")
    expect(page.locator("#output")).to_have_text(LEARNED["Hello"])
    expect(page.locator("#error")).to_be_empty()


def test_a_missing_or_damaged_file_is_named(visit, site, tmp_path):
    folder = shutil.copytree(site, tmp_path / "site")
    for name in {*ONNX_EXPORT_FILES, "byte_maps.json"} - {"index.html"}:
        (folder / name).rename(folder / "away")
        expect(visit(folder).locator("#error")).to_contain_text(f"{name} is missing")
        (folder / "away").rename(folder / name)
    (folder / "onnx/encoder_model.onnx").write_text("version https://git-lfs.github.com/spec/v1")
    expect(visit(folder).locator("#error")).to_contain_text("encoder_model.onnx is damaged")

    page = visit.context.new_page()
    page.goto((folder / "index.html").as_uri())
    expect(page.locator("#error")).to_contain_text("python -m http.server")


def test_without_a_copied_runtime_the_tested_version_is_fetched(visit, learned, node_modules, tmp_path):
    package = node_modules / "onnxruntime-web"
    assert json.loads((package / "package.json").read_text())["version"] == RUNTIME_VERSION
    assert f"onnxruntime-web@{RUNTIME_VERSION}" in HOW_TO
    myt5_hf.export(learned, tmp_path / "site", format="onnx")

    def from_the_package(route):
        file = package / route.request.url.partition(f"onnxruntime-web@{RUNTIME_VERSION}/")[2]
        route.fulfill(path=file, headers={"Access-Control-Allow-Origin": "*"})

    visit.context.route("https://**/*", from_the_package)
    assert output_for(visit(tmp_path / "site"), "Hello") == LEARNED["Hello"]


def test_the_how_tos_example_runs_in_transformers_js(node, node_modules, site, tmp_path):
    shutil.copytree(site, tmp_path / "site")
    Path(tmp_path, "node_modules").symlink_to(node_modules)
    (tmp_path / "example.mjs").write_text(textwrap.dedent(re.search(r"```js\n(.*?)```", HOW_TO, re.DOTALL)[1]))
    printed = subprocess.run([node, "example.mjs"], cwd=tmp_path, stdout=subprocess.PIPE, check=True).stdout
    assert printed.decode().strip() == LEARNED["Good morning"]
