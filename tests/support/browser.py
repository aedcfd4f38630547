"""Headless Chromium that talks to nothing but loopback."""

from contextlib import contextmanager

from selenium import webdriver
from selenium.common.exceptions import StaleElementReferenceException
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.support.ui import WebDriverWait

from .peers import program

PHONE, DESKTOP = (390, 844), (1280, 900)
_FLAGS = [
    "--headless=new",
    "--no-sandbox",  # It cannot start one as root, nor in most containers.
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-default-apps",
    "--disable-extensions",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextmanager
def chromium(size=PHONE, language="en"):
    """Every call on the driver blocks: from an async test, run the whole visit with `asyncio.to_thread`."""
    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    for flag in (*_FLAGS, f"--accept-lang={language}", f"--lang={language}"):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    driver = webdriver.Chrome(options, Service(program("chromedriver")))
    try:
        resize(driver, size)
        yield driver
    finally:
        driver.quit()


def resize(driver, size):
    metrics = {"width": size[0], "height": size[1], "deviceScaleFactor": 1, "mobile": size[0] < 600}
    driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)


def find(driver, selector):
    return wait_for(driver, lambda: driver.find_element("css selector", selector))


def wait_for(driver, condition):
    wait = WebDriverWait(driver, 60, 0.05, ignored_exceptions=[StaleElementReferenceException])
    return wait.until(lambda _: condition())


def wait_for_text(driver, text):
    wait_for(driver, lambda: text in driver.execute_script("return document.body ? document.body.innerText : ''"))


def console_errors(driver):
    """Script errors, failed loads and breaches of the content security policy since the last call."""
    return [entry["message"] for entry in driver.get_log("browser") if entry["level"] == "SEVERE"]


def scrolls_sideways(driver, size):
    return driver.execute_script("return document.documentElement.scrollWidth") > size[0]


def screenshot(driver, path, size):
    """Of the whole page."""
    resize(driver, (size[0], max(size[1], driver.execute_script("return document.documentElement.scrollHeight"))))
    driver.save_screenshot(str(path))
    resize(driver, size)
