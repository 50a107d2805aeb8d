"""Headless Chromium, and a reader's actions on the page of `nirb explore`."""

import contextlib
import os
import re
import shutil

import numpy as np
from selenium import webdriver
from selenium.webdriver.support.select import Select

FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking "
    "disable-component-update disable-sync disable-dev-shm-usage window-size=1280,1000"
)


@contextlib.contextmanager
def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in FLAGS.split() + ["no-sandbox"] * as_root:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


class Page:
    def __init__(self, driver, path):
        self.driver = driver
        driver.get(path.absolute().as_uri())

    def __getitem__(self, name):
        return self.driver.find_element("id", name)

    @property
    def text(self):
        return self.driver.execute_script("return document.body.innerText")

    def faults(self):
        """The errors in the console, and whatever was fetched."""
        fetched = self.driver.execute_script("return performance.getEntriesByType('resource')")
        return [e for e in self.driver.get_log("browser") if e["level"] == "SEVERE"] + fetched

    def set(self, name, value, event):
        script = "arguments[0].value = arguments[1]; arguments[0].dispatchEvent(new Event('{}'))"
        self.driver.execute_script(script.format(event), self[name], value)

    def go_to(self, mu, step=0):
        for i, value in enumerate(mu.values()):
            self.set(f"number-{i}", value, "change")
        self.set("time", step, "input")

    def choose(self, name, text):
        Select(self[name]).select_by_visible_text(text)

    def options(self, name):
        return [option.get_property("text") for option in Select(self[name]).options]

    def click(self, x, y):
        """So many pixels right of and below the picture's middle."""
        actions = webdriver.ActionChains(self.driver, duration=0)
        actions.move_to_element_with_offset(self["picture"], x, y).click().perform()

    def drag(self, x, y):
        actions = webdriver.ActionChains(self.driver, duration=0)
        actions.drag_and_drop_by_offset(self["picture"], x, y).perform()

    def probe(self):
        """The place, the value and the half-width of its band."""
        place, *numbers = re.search(r"at \((.*)\) = (\S+) ± (\S+)", self["probe"].text).groups()
        return np.array(place.split(","), float), *map(float, numbers)

    def estimates(self):
        rows = (line.rsplit(None, 2) for line in self["estimates"].text.splitlines())
        return {name: [float(l2), float(h1)] for name, l2, h1 in rows}

    def picture(self):
        return self.driver.execute_script("return arguments[0].toDataURL()", self["picture"])

    def colour(self, x, y):
        """Red, green, blue and opacity at the pixel that `click` hits."""
        script = """const [canvas, x, y] = arguments, pen = canvas.getContext('2d');
            return [...pen.getImageData(canvas.width / 2 + x, canvas.height / 2 + y, 1, 1).data]"""
        return self.driver.execute_script(script, self["picture"], x, y)
