"""What a run of the checks hands over: the page, the evidence in each format, and a run that ends early."""

import json
import signal
import socket
import subprocess
import sys
from dataclasses import replace
from functools import partial
from xml.etree import ElementTree

import pytest

from smgwkit.lab.checks import output
from smgwkit.lab.checks.examining.evidence import Evidence
from smgwkit.lab.checks.examining.terms import Role
from smgwkit.lab.checks.masking import masked
from smgwkit.lab.checks.model import Report, Result, Status
from smgwkit.lab.checks.page import render_findings
from smgwkit.lab.checks.run import choose
from smgwkit.lab.checks.session import Findings
from smgwkit.link.ports import free_address
from smgwkit.profiles.dialect import load_dialect
from support import browser
from support.peers import running
from support.wiring import START

HOSTILE = "</p><script>document.title='x'</script><img src=//example.invalid>\x1b[2J"
CONNECT = b"\x10\x20\0\4MQTT\4\xc2\0\x3c\0\2id\0\4user\0\x07hunter2"
REQUEST = b"GET /a?sig=hunter2&b=hunter2 HTTP/1.1\r\nAuthorization: Basic hunter2\r\nX-Api-Key: hunter2\r\nHost: h\r\n"


@pytest.fixture
def found():
    steps = [
        Evidence(START, f"step {n}", HOSTILE, data)
        for n, data in enumerate((b"", b"", b"\xff" * 256, CONNECT, REQUEST))
    ]
    outcomes = {"suites": Status.PASS, "curves": Status.NOT_TESTED, "hello-random": Status.FAIL, "frames": Status.FAIL}
    checks = {each.name: each for each in choose([Role.SOCKS_CLS])[Role.SOCKS_CLS]}
    results = [Result(checks[name], status, HOSTILE, 0, evidence=tuple(steps)) for name, status in outcomes.items()]
    return Findings(
        [Report(Role.SOCKS_CLS, "127.0.0.1:1080", START, tuple(results))], vendor=load_dialect("socks-draft")
    )


def page_of(found):
    return render_findings(found, command="smgwkit check cls", strict=False, ended_at=START)


def test_every_format_has_evidence_recipe_and_dialect_and_no_password(found):
    text = "\n".join([*map(output.result_text, found.reports[0].results), output.closing_text(found)])
    junit = "".join(
        ElementTree.fromstring(output.as_junit(found.reports, strict=False, vendor=found.vendor)).itertext()
    )
    as_json = json.dumps(output.as_json(found.reports, found.vendor), default=str)
    for shown in (text, junit, as_json, page_of(found)):
        assert all(words in shown for words in ("step 4", "hks3_client", "SOCKS method 0x86"))
        assert not any(each in shown for each in ("hunter2", b"hunter2".hex(), b"hunter2".hex(" "), "\x1b"))


def test_text_shows_a_failures_short_evidence_and_all_on_request(found):
    passed, *_, failed = found.reports[0].results
    assert "step" not in output.result_text(passed)
    assert "10 steps; --evidence shows them" in output.result_text(replace(failed, evidence=failed.evidence * 2))
    assert "step 0" in output.result_text(passed, evidence=True)


def test_masking_keeps_what_is_no_secret():
    assert masked(CONNECT) == CONNECT[:12] + b"*" * 19
    assert masked(REQUEST).endswith(b"X-Api-Key: *******\r\nHost: h\r\n")
    assert masked(b"\5\1\0\3\x08aemp.lab\1\xbb") == b"\5\1\0\3\x08aemp.lab\1\xbb"


def test_page_on_a_phone_has_failures_first_and_foreign_text_as_text(found, tmp_path):
    (tmp_path / "page.html").write_text(page_of(found))
    with browser.chromium() as driver:
        driver.get((tmp_path / "page.html").as_uri())
        marks = [each.text for each in driver.find_elements("css selector", ".mark")]
        assert marks[0] == "MUST failed" and marks[2:] == ["not tested", "pass"]
        assert driver.find_elements("css selector", "script, img, link, iframe") == []
        assert "<script>" in browser.find(driver, "article.fail li").text
        assert output.NOTICE in browser.find(driver, "body").text
        assert not browser.scrolls_sideways(driver, browser.PHONE)


def test_ctrl_c_gives_what_there_is_marked_incomplete(stock_pki, tmp_path):
    address, page = free_address(), tmp_path / "report.html"
    command = [sys.executable, "-m", "smgwkit.cli", "check", "cls", "--listen", address, "--pki", stock_pki.folder]
    options = ["--only", "socks-method,socks-other-method", "--format", "json", "--report", page, "--wait", 600]
    hear_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # A shell's background job ignores it.
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with running(*command, *options, **pipes, preexec_fn=hear_ctrl_c) as run:
        assert "Waiting for" in run.stderr.readline()
        with socket.create_connection((address.host, address.port)) as device:
            device.sendall(b"\5\1\0")
            assert "socks-method: fail" in run.stderr.readline()
        run.send_signal(signal.SIGINT)
        result = json.loads(run.communicate()[0])
    assert (run.returncode, result["complete"], result["interrupted"]) == (130, False, True)
    assert [each["status"] for each in result["checks"]] == ["fail", "not-tested"]
    assert "Incomplete: the run was interrupted" in page.read_text()
    assert "--wait 600 --only socks-method,socks-other-method --format json" in page.read_text()


@pytest.mark.parametrize(
    ("options", "cause"), [("--report .", "is a folder"), ("--report a --trace a", "of their own")]
)
def test_unfit_report_path_is_refused_before_the_run(smgwkit, stock_pki, tmp_path, monkeypatch, options, cause):
    monkeypatch.chdir(tmp_path)
    ran = smgwkit("check", "aemp", free_address(), "--pki", stock_pki.folder, *options.split())
    assert (ran.status, cause in ran.err, "Checking" in ran.err) == (2, True, False)


@pytest.mark.parametrize("option", ["--report", "--trace"])
@pytest.mark.parametrize("content", ["-----BEGIN PRIVATE KEY-----\n", "<!doctype html>\n<html><title>Mine</title>"])
def test_foreign_file_is_left_alone(smgwkit, stock_pki, tmp_path, option, content):
    (path := tmp_path / "han.key").write_text(content)
    ran = smgwkit("check", "aemp", free_address(), "--pki", stock_pki.folder, option, path)
    assert (ran.status, "this file exists and is no" in ran.err, path.read_text()) == (2, True, content)


def test_earlier_report_and_trace_are_taken_again(smgwkit, stock_pki, tmp_path):
    page, trace = tmp_path / "page.html", tmp_path / "trace"
    page.touch()
    command = ["check", "cls", "--listen", free_address(), "--pki", stock_pki.folder, "--vendor", "sagemcom"]
    for _ in range(2):
        assert f"Wrote {page}" in smgwkit(*command, "--report", page, "--trace", trace).err
    assert trace.read_text().count("# smgwkit trace") == 2


@pytest.mark.parametrize(
    "data",
    [
        b"GET / HTTP/1.1\r\nX-Auth: hunter2\r\n",
        b"HTTP/1.1 200 OK\nX-Whatever:hunter2",
        b"X-Sig : hunter2\r\n",
        b"GET / HTTP/1.1\r\nX-Folded: a\r\n hunter2\r\n",
        b"GET / HTTP/1.1\r\nHost-Pin: hunter2\r\n",
        b"GET http://me:hunter2@h/ HTTP/1.1\r\n",
        b'{"auth" : "hunter2"}',
    ],
)
def test_any_header_may_hold_a_secret(data):
    harmless = b"\r\nContent-Length: 22\r\n"
    shown = masked(data + harmless)
    assert (b"hunter2" in shown, len(shown), shown.endswith(harmless)) == (False, len(data + harmless), True)
