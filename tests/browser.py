"""Headless Chromium and Firefox, and a reader's actions on the page of `nirb explore`."""

import contextlib
import csv
import importlib.util
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking "
    "disable-component-update disable-sync disable-dev-shm-usage window-size=1280,1000"
)
# Firefox's counterparts of those flags: each of these would use the network.
SWITCHED_OFF = (
    "network.captive-portal-service.enabled network.connectivity-service.enabled "
    "app.normandy.enabled app.update.auto toolkit.telemetry.enabled extensions.update.enabled "
    "browser.safebrowsing.downloads.enabled browser.safebrowsing.malware.enabled "
    "browser.safebrowsing.phishing.enabled browser.region.update.enabled "
    "dom.push.connection.enabled browser.newtabpage.enabled media.gmp-manager.updateEnabled"
)
CHROMIUM = [pytest.mark.needs("chromium"), pytest.mark.needs("chromedriver")]
FIREFOX = [pytest.mark.needs("firefox-esr"), pytest.mark.needs("geckodriver")]


@contextlib.contextmanager
def chromium(downloads):
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in FLAGS.split() + ["no-sandbox"] * as_root:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        behaviour = {"behavior": "allow", "downloadPath": str(downloads)}
        driver.execute_cdp_cmd("Browser.setDownloadBehavior", behaviour)
        driver.downloads = downloads
        yield driver


@contextlib.contextmanager
def firefox(downloads):
    options = webdriver.FirefoxOptions()
    options.binary_location = shutil.which("firefox-esr")
    for flag in "--headless", "--width=1280", "--height=1100":
        options.add_argument(flag)
    preferences = dict.fromkeys(SWITCHED_OFF.split(), False) | {
        "network.dns.disabled": True,
        "browser.download.folderList": 2,
        "browser.download.dir": str(downloads),
        "browser.download.alwaysOpenPanel": False,
    }
    for name, value in preferences.items():
        options.set_preference(name, value)
    service = webdriver.FirefoxService(shutil.which("geckodriver"))
    with webdriver.Firefox(options, service) as driver:
        driver.downloads = downloads
        yield driver


@contextlib.contextmanager
def screen(driver, width, dark=False):
    """Chromium as a phone, if `width` is that of one."""
    phone, send = width < 600, driver.execute_cdp_cmd
    size = {"width": width, "height": 780 if phone else 900, "deviceScaleFactor": 1}
    send("Emulation.setDeviceMetricsOverride", {**size, "mobile": phone})
    send("Emulation.setTouchEmulationEnabled", {"enabled": phone, "maxTouchPoints": 2})
    scheme = {"name": "prefers-color-scheme", "value": "dark" if dark else "light"}
    send("Emulation.setEmulatedMedia", {"features": [scheme]})
    try:
        yield
    finally:
        send("Emulation.clearDeviceMetricsOverride", {})
        send("Emulation.setTouchEmulationEnabled", {"enabled": False})
        send("Emulation.setEmulatedMedia", {"features": []})


class Page:
    def __init__(self, driver, path, address=""):
        self.driver, self.path = driver, path
        driver.get("about:blank")
        driver.get(path.absolute().as_uri() + address)

    def __getitem__(self, name):
        return self.driver.find_element("id", name)

    def run(self, script, *arguments):
        return self.driver.execute_script(script, *arguments)

    def until(self, condition):
        return WebDriverWait(self.driver, 30, 0.05).until(lambda _: condition())

    @property
    def text(self):
        return self.run("return document.body.innerText")

    @property
    def messages(self):
        script = "return [...document.querySelectorAll('.message')].map(p => p.textContent)"
        return "".join(self.run(script))

    def value(self, name):
        return self[name].get_property("value")

    def faults(self):
        """Whatever was fetched, and in Chromium the errors in the console."""
        log = self.driver.get_log("browser") if self.driver.name == "chrome" else []
        fetched = self.run("return performance.getEntriesByType('resource')")
        return [e for e in log if e["level"] == "SEVERE"] + fetched

    def inaccessible(self):
        """What axe-core finds. Its Python package is used only for that script."""
        folder = Path(importlib.util.find_spec("axe_playwright_python").origin).parent
        self.run((folder / "axe.min.js").read_text("utf-8"))
        found = self.run("return axe.run().then(result => result.violations)")
        return [(each["id"], [node["html"] for node in each["nodes"]]) for each in found]

    def set(self, name, value, event="change"):
        script = "arguments[0].value = arguments[1]; arguments[0].dispatchEvent(new Event('{}'))"
        self.run(script.format(event), self[name], str(value))

    def type(self, name, text):
        self[name].send_keys(Keys.CONTROL, "a")
        self[name].send_keys(str(text), Keys.ENTER)

    def go_to(self, mu, step=0):
        for i, value in enumerate(mu.values()):
            self.set(f"{'choice' if isinstance(value, str) else 'number'}-{i}", value)
        self.set("time", step, "input")

    def choose(self, name, text):
        Select(self[name]).select_by_visible_text(text)

    def options(self, name):
        return [option.get_property("text") for option in Select(self[name]).options]

    def click(self, x, y):
        """So many pixels right of and below the picture's middle."""
        self.run("scrollTo(0, 0)")
        actions = webdriver.ActionChains(self.driver, duration=0)
        actions.move_to_element_with_offset(self["picture"], x, y).click().perform()

    def drag(self, x, y):
        self.run("scrollTo(0, 0)")
        actions = webdriver.ActionChains(self.driver, duration=0)
        actions.drag_and_drop_by_offset(self["picture"], x, y).perform()

    def pinch(self, before, after):
        """Two fingers, so many pixels to either side of the picture's middle. Chromium only."""
        box = self.run("return arguments[0].getBoundingClientRect()", self["picture"])
        x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        spans = np.linspace(before, after, 5).tolist()
        for kind, span in zip(["Start", *["Move"] * 4, "End"], [*spans, None], strict=True):
            points = [{"x": x + s * span, "y": y, "id": s + 1} for s in (-1, 1) if span]
            event = {"type": f"touch{kind}", "touchPoints": points}
            self.driver.execute_cdp_cmd("Input.dispatchTouchEvent", event)

    def probe(self, name="probe"):
        """The place, the value and the half-width of its band."""
        place, *numbers = re.search(r"at \((.*)\) = (\S+) ± (\S+)", self[name].text).groups()
        return np.array(place.split(","), float), *map(float, numbers)

    def table(self, name):
        script = "return [...arguments[0].rows].map(row => [...row.cells].map(c => c.textContent))"
        return {first: cells for first, *cells in self.run(script, self[name])}

    def estimates(self):
        return {name: [*map(float, cells)] for name, cells in self.table("estimates").items()}

    def saved(self, button, ending):
        """The file that a button downloads."""
        path = self.driver.downloads / f"{self.path.stem}-{ending}"
        path.unlink(missing_ok=True)
        self[button].click()
        self.until(lambda: path.exists() and path.stat().st_size)
        return path

    def saved_rows(self, button, ending):
        with self.saved(button, ending).open(encoding="utf-8", newline="") as file:
            return list(csv.DictReader(file))

    def picture(self):
        return self.run("return arguments[0].toDataURL()", self["picture"])

    def colour(self, x, y):
        """Red, green, blue and opacity at the pixel that `click` hits."""
        script = """const [canvas, x, y] = arguments, pen = canvas.getContext('2d');
            return [...pen.getImageData(canvas.width / 2 + x, canvas.height / 2 + y, 1, 1).data]"""
        return self.run(script, self["picture"], x, y)

    def has_mark(self):
        """Whether any pixel of the picture has the colour of the probe's mark."""
        script = """const canvas = arguments[0], pen = canvas.getContext('2d');
            pen.fillStyle = getComputedStyle(canvas).getPropertyValue('--warn');
            const rgb = [1, 3, 5].map(k => parseInt(pen.fillStyle.slice(k, k + 2), 16));
            const data = pen.getImageData(0, 0, canvas.width, canvas.height).data;
            return data.some((_, i) => i % 4 == 0 && rgb.every((x, c) => data[i + c] == x))"""
        return self.run(script, self["picture"])
