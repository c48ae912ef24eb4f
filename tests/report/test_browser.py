import base64
import json
import re
from xml.etree import ElementTree

import pytest

LAPTOP, PHONE = 1280, 375
BROKEN = "return [...document.images].filter(i => !i.complete || !i.naturalWidth).map(i => i.alt)"


def faults(browser, path, width):
    """Console messages, broken figures, requests for anything but the page, and sideways scrolling."""
    metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    browser.get("about:blank")
    browser.get_log("performance")
    browser.get(path.as_uri())
    browser.execute_script("document.querySelectorAll('details').forEach(d => d.open = true)")
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    urls = [e["params"]["request"]["url"] for e in events if e["method"] == "Network.requestWillBeSent"]
    found = {
        "console": browser.get_log("browser"),
        "figures": browser.execute_script(BROKEN),
        "requests": [url for url in urls if url != path.as_uri() and not url.startswith("data:")],
        "too wide": browser.execute_script("return document.documentElement.scrollWidth") > width,
    }
    return {kind: fault for kind, fault in found.items() if fault}


@pytest.mark.parametrize("name", ["kestrel_fit", "awkward_fit"])
def test_the_page_is_whole_and_offline(browser, request, tmp_path, name):
    request.getfixturevalue(name).report(page := tmp_path / "report.html")
    for width in (LAPTOP, PHONE):
        assert faults(browser, page, width) == {}
    assert browser.execute_script("return document.images.length") >= 10
    assert browser.execute_script("return document.querySelectorAll('script, b').length") == 0
    text = browser.execute_script("return document.body.innerText")
    assert "could not be made" not in text
    if name == "awkward_fit":
        assert "</p><script>alert(1)</script>" in text and r"abundance[$\frac$,<b>d]" in text
        images = [base64.b64decode(data) for data in re.findall(r'base64,([^"]+)"', page.read_text("utf-8"))]
        labels = {label for image in images for label in ElementTree.fromstring(image).itertext()}
        assert {"<script>alert(1)</script>", r"$\frac$", r"$\frac$a", "<img src=x"} <= labels


def test_a_faulty_page_is_caught(browser, tmp_path):
    page = tmp_path / "faulty.html"
    page.write_text('<img src="missing.png"><script>oops()</script><div style="width: 900px">wide</div>')
    assert set(faults(browser, page, PHONE)) == {"console", "figures", "requests", "too wide"}
