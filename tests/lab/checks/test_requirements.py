"""Every requirement that concerns a CLS or the proxy has a check that can pass and fail, or a reason."""

import re

from smgwkit.lab.checks.run import CHECKS
from support.flaws import NEVER_TESTED, PROVED_ELSEWHERE, SUBJECTS

# Chapters 4, 11 and 13 of the detail specifications to TR-03109-1 v2.0, without the LMN.
NUMBERS = {
    "ZertifikateHAN.Allgemein": (10,),
    "TA.SOCKSTLS.InitiateAuthNegotiation": (10, 20, 30),
    "TA.SOCKSTLS.ConnectRequest": (10, 20, 30, 35, 40, 50, 60, 70, 80),
    "TA.SOCKSTLS.NegotiateAuth": (10, 20, 30),
    "TA.SOCKSTLS.Connect": (20, 30, 35, 36, 40, 50, 60, 70, 80),
    "TA.SOCKSTLS.SendApplicationData": (10,),
    "TA.SOCKSTLS.ReceiveApplicationData": (10,),
    "TA.SOCKSTLS.SendSocksTlsRecord": (10,),
    "TA.SOCKSTLS.ReceiveSocksTlsRecord": (10,),
    "TA.SOCKSTLS.ClosingHandshake": (10, 20),
    "TA.TLS.Handshake": (10, 20, 30, 50, 60, 70, 80, 90, 110, 120, 130, 140, 145, 150, 155, 160, 170, 180, 190),
    "TA.TLS.Close": (10, 20, 30, 40, 60, 70, 80, 90),
    "TA.TLS.OpenWanSessionAsClient": (10, 20, 30, 40, 50, 60),
    "TA.TLS.OpenHanSessionAsClient": (10, 20, 30, 40),
    "TA.TLS.OpenHanSessionAsServer": (10, 20),
}
IDS = {f"REQ.{section}.{number}" for section, numbers in NUMBERS.items() for number in numbers}
UNSEEN = {"REQ.TA.TLS.Close.20"}


def cited_by(checks):
    return {each for check in checks for each in check.requirements if each.startswith("REQ")}


def is_proved(check):
    """One function may be registered once for each kind of device, only to cite other clauses."""
    served = [each.roles for each in CHECKS if (each.name, each.run) == (check.name, check.run)]
    rows = [(roles, failing.split()) for subject in SUBJECTS for _, roles, failing in subject.FLAWS]
    fails = any(role in each for roles, failing in rows if check.name in failing for role in roles for each in served)
    return fails or check.name in PROVED_ELSEWHERE


def test_no_check_cites_an_id_that_does_not_exist():
    assert len(IDS) == 70
    assert cited_by(CHECKS) - IDS == set()
    others = {each for check in CHECKS for each in check.requirements} - IDS
    assert [each for each in others if not re.match(r"(TR-03116-3|RFC \d+) \d", each)] == []


def test_each_id_has_a_check_that_a_flaw_fails_or_else_a_reason():
    assert IDS - cited_by(filter(is_proved, CHECKS)) == UNSEEN
    assert cited_by(check for check in CHECKS if check.unseen) >= UNSEEN


def test_every_check_has_a_flaw_that_fails_it():
    assert {check.name for check in CHECKS if not is_proved(check)} == NEVER_TESTED - PROVED_ELSEWHERE
