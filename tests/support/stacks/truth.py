"""What Debian's `openssl` finds out about a peer, as the verdicts that are true. Nothing of smgwkit's TLS takes part.

The lists are typed from BSI TR-03116-3 (2023), tables 7 to 14, and not taken from the code under test.
"""

import re
from contextlib import contextmanager
from functools import cached_property

from support.stacks.openssl import openssl
from support.stacks.relay import relay

PASS, FAIL, NOT_TESTED = frozenset({"pass"}), frozenset({"fail"}), frozenset({"not-tested"})
SUITES = {"ECDHE-ECDSA-AES128-SHA256": 0xC023, "ECDHE-ECDSA-AES128-GCM-SHA256": 0xC02B}
MORE_SUITES = {"ECDHE-ECDSA-AES256-SHA384": 0xC024, "ECDHE-ECDSA-AES256-GCM-SHA384": 0xC02C}
CURVES = {"prime256v1": 23, "brainpoolP256r1": 26, "brainpoolP384r1": 27}
MORE_CURVES = {"brainpoolP512r1": 28, "secp384r1": 24}
ALL_CURVES = CURVES | MORE_CURVES
OTHER_CURVES = ["secp521r1", "secp256k1", "secp224r1", "prime192v1", "secp192k1", "sect283k1", "X25519", "X448"]
SIGNATURES, BRAINPOOL_SIGNATURES = {0x0403, 0x0503, 0x0603}, {0x081A, 0x081B, 0x081C}
ANY_SUITE = "ALL:COMPLEMENTOFALL:@SECLEVEL=0"
ECHO = b"is anybody there\n", "is anybody there"
MQTT = b"\x10\x0d\0\4MQTT\4\2\0\0\0\1t", "\x20\2\0\0"


def verdict(holds):
    return PASS if holds else FAIL


def signatures_in(message):
    listed = re.search(r"signature_algorithms.*\n((?:.*\(0x\w{4}\)\n)+)", message)
    return {int(code, 16) for code in re.findall(r"0x\w{4}", listed[1])} if listed else set()


def signature_verdict(schemes):
    return verdict(schemes - BRAINPOOL_SIGNATURES == SIGNATURES)


class ServerTruth:
    def __init__(self, port, wardrobe, *, key_curves, dialogue):
        self.port, self.wardrobe = port, wardrobe
        self.key_curves, self.dialogue = list(dict.fromkeys(key_curves)), dialogue
        self._chosen = {}

    @contextmanager
    def _connected(self, *options, version="-tls1_2", suites=ANY_SUITE, curves=ALL_CURVES, shown=..., port=None):
        shown = self.wardrobe.gateway if shown is ... else shown
        words = [
            "s_client",
            "-connect",
            f"127.0.0.1:{port or self.port}",
            "-quiet",
            "-no_ign_eof",
            "-legacy_renegotiation",
        ]
        words += [version, "-cipher", suites, "-groups", ":".join(curves), *(shown.options if shown else ()), *options]
        with openssl(*words) as talk:
            assert talk.until("ClientHello,"), f"openssl made no attempt:\n{talk.text}"
            yield talk

    def _is_answered(self, talk):
        start = len(talk.text)
        talk.say(self.dialogue[0])
        return talk.until(re.escape(self.dialogue[1]), start)

    def _try(self, *options, **settings):
        with self._connected(*options, **settings) as talk:
            talk.served = self._is_answered(talk)
        return talk

    def _first_flight(self, *options, **settings):
        with self._connected(*options, **settings) as talk:
            talk.until("ServerHelloDone")
        return talk

    @cached_property
    def usual(self):
        return self._try(curves=[*self.key_curves, *(each for each in ALL_CURVES if each not in self.key_curves)])

    def _curve_chosen(self, *offered):
        if (offered := tuple(dict.fromkeys(offered))) not in self._chosen:
            code = self._first_flight(curves=offered).field("ServerKeyExchange", r"named_curve: .*\((\d+)\)")
            self._chosen[offered] = int(code or 0)
        return self._chosen[offered]

    @cached_property
    def _follows_our_order(self):
        others = [each for each in ALL_CURVES if each not in self.key_curves]
        return self._curve_chosen(*others, *self.key_curves) != self._curve_chosen(*self.key_curves, *others)

    def _takes_curve(self, curve):
        code = ALL_CURVES[curve]
        return self._curve_chosen(curve, *self.key_curves) == code or self._curve_chosen(curve) == code

    def _supports(self, suites, curves):
        if not all(self._first_flight(suites=suite).message("ServerHello") for suite in suites):
            return FAIL
        if all(map(self._takes_curve, curves)):
            return PASS
        # A server with an order of its own may have the curve, behind that of its key, where nobody can see it.
        needs_key_curve = not any(self._curve_chosen(each) for each in ALL_CURVES if each not in self.key_curves)
        return NOT_TESTED if needs_key_curve and not self._follows_our_order else FAIL

    def _other_curves(self):
        taken = self._curve_chosen(*OTHER_CURVES, *self.key_curves), self._curve_chosen(*OTHER_CURVES)
        if set(taken) - {0, *ALL_CURVES.values()}:
            return FAIL
        return PASS if self._follows_our_order else PASS | NOT_TESTED

    def _renegotiates(self):
        with self._connected() as talk:
            assert self._is_answered(talk)
            start = len(talk.text)
            talk.say(b"R\n")
            talk.until(r"ServerHello,|Received (TLS )?Record\n(.*\n){2}  Content Type = Alert", start)
        return talk.text.count("ServerHello,") > 1

    def _answer_to_record(self, size_bytes):
        with relay(self.port) as (port, inject), self._connected(port=port) as talk:
            assert self._is_answered(talk)
            inject(b"\x17\3\3" + size_bytes.to_bytes(2) + bytes(size_bytes))
            talk.until("Level=fatal")
        return talk

    def _signatures(self, request):
        """By what it asks of us, and by what it signs with when it is left no better choice."""
        weak = self._first_flight("-sigalgs", "ECDSA+SHA1:ECDSA+SHA224").message("ServerKeyExchange")
        return FAIL if re.search("Signature Algorithm: ecdsa_sha(1|224)", weak) else signature_verdict(request)

    def _certificates(self):
        tried = {check: [self._try(shown=each) for each in shown] for check, shown in self.wardrobe.false.items()}
        tried["no-certificate"] = [self._try(shown=None)]
        found = {check: verdict(not any(each.served for each in talks)) for check, talks in tried.items()}
        if self.wardrobe.renewed and not self._try(shown=self.wardrobe.renewed).served:
            # It pins, so its refusal of the sub-CA's other certificates says nothing about their faults.
            found |= {check: NOT_TESTED for check in self.wardrobe.from_sub_ca if found[check] == PASS}
        if not (forged := tried["forged-certificate"][0]).served:
            refused = [each for each in (forged, *tried["no-certificate"]) if not each.served]
            found["certificate-alert"] = verdict(all(each.got_fatal_alert for each in refused))
        return found

    def _tls_1_3(self, *options, curves=("prime256v1", "secp384r1")):
        return self._try(*options, version="-tls1_3", curves=curves)

    def verdicts(self):
        assert self.usual.served, f"openssl gets no tunnel:\n{self.usual.text}"
        others = f"{ANY_SUITE}:" + ":".join(f"!{suite}" for suite in SUITES | MORE_SUITES)
        with_cbc = self._first_flight("-serverinfo", 4, suites="ECDHE-ECDSA-AES128-SHA256:ECDHE-ECDSA-AES256-SHA384")
        found = {
            "handshake": verdict(self._try("-no_tls1", version="-no_tls1_1").served),
            "tls-1.2": PASS,
            "tls-1.3": verdict(self._tls_1_3().served),
            "old-versions": verdict(
                not any(self._first_flight(version=each).message("Certificate") for each in ("-tls1", "-tls1_1"))
            ),
            "suites": self._supports(SUITES, ()),
            "curves": self._supports((), CURVES),
            "recommended-algorithms": self._supports(MORE_SUITES, MORE_CURVES),
            "other-suites": verdict(not self._first_flight(suites=others).message("ServerHello")),
            "other-curves": self._other_curves(),
            "extended-master-secret": verdict("extended_master_secret" in self.usual.message("ServerHello")),
            "renegotiation": verdict(not self._renegotiates()),
            "forbidden-extensions": verdict("truncated_hmac" not in with_cbc.message("ServerHello")),
            "spoilt-record": verdict(self._answer_to_record(64).got_fatal_alert),
        }
        if hello := with_cbc.message("ServerHello"):
            found["encrypt-then-mac"] = verdict("encrypt_then_mac" in hello)
        if request := self.usual.message("CertificateRequest"):
            found["signatures"] = self._signatures(signatures_in(request))
            if "ecdsa_sha1" in request:  # Otherwise s_client does not sign with it.
                found["signature-hash"] = verdict(not self._try("-client_sigalgs", "ECDSA+SHA1").served)
        if found["tls-1.3"] == PASS:
            self._add_tls_1_3(found)
        return found | self._certificates()

    def _add_tls_1_3(self, found):
        """OpenSSL 3.0 cannot offer Brainpool in TLS 1.3, so a pass in TLS 1.2 is only half the truth."""
        for check in ("curves", "recommended-algorithms", "signatures"):
            if found.get(check) != FAIL:
                found.pop(check, None)
        if self._tls_1_3("-ciphersuites", "TLS_CHACHA20_POLY1305_SHA256:TLS_AES_128_CCM_8_SHA256").served:
            found["other-suites"] = FAIL
        if self._tls_1_3(curves=("X25519", "X448", "secp521r1", "ffdhe2048")).served:
            found["other-curves"] = FAIL
