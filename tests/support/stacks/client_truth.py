"""What `openssl s_server` finds out about a CLS that dials."""

import re
from contextlib import ExitStack, contextmanager

from smgwkit.link.ports import free_address
from support.stacks.openssl import openssl
from support.stacks.relay import relay
from support.stacks.truth import (
    ALL_CURVES,
    ANY_SUITE,
    CURVES,
    ECHO,
    MORE_CURVES,
    MORE_SUITES,
    SUITES,
    signature_verdict,
    signatures_in,
    verdict,
)

_SIGNALS = {0x00FF, 0x5600}


class ClientTruth:
    def __init__(self, program, wardrobe, *, framed):
        self.program, self.gateway, self.false, self.framed = program, wardrobe.gateway, wardrobe.false, framed

    @contextmanager
    def _dialled(self, shown, *options):
        port = free_address().port
        words = ["s_server", "-accept", f"127.0.0.1:{port}", "-naccept", 1, "-Verify", 1, "-cipher", ANY_SUITE]
        with ExitStack() as stack:
            talk = stack.enter_context(openssl(*words, "-groups", ":".join(ALL_CURVES), *shown.options, *options))
            assert talk.until("ACCEPT"), talk.text
            talk.inject = stack.enter_context(relay(port, self.program.port, framed=self.framed, to_client=True))[1]
            stack.enter_context(self.program.running(listening=False))
            talk.served = talk.until("CIPHER is") and self._goes_on(talk)
            yield talk

    def _try(self, shown, *options):
        with self._dialled(shown, *options) as talk:
            return talk

    def _goes_on(self, talk):
        if self.framed:
            return talk.until("\0")  # Its list of options.
        talk.say(ECHO[0])
        return talk.until(ECHO[1])

    def verdicts(self):
        with self._dialled(self.gateway, "-tls1_2") as usual:
            assert usual.served, f"openssl gets no tunnel:\n{usual.text}"
            hello, start = usual.message("ClientHello"), len(usual.text)
            usual.say(b"r\n")
            usual.until(r"ClientHello,|Level=", start)
        with self._dialled(self.gateway, "-tls1_2") as spoilt:
            spoilt.inject(b"\x17\3\3\0\x40" + bytes(0x40))
            spoilt.until("Level=fatal")
        old = self._try(self.gateway, "-max_protocol", "TLSv1.1")
        tried = {check: [self._try(each) for each in shown] for check, shown in self.false.items()}
        forged = tried["forged-certificate"][0]
        suites = {int(high + low, 16) for high, low in re.findall(r"\{0x(\w\w), 0x(\w\w)\}", hello)}
        listed = re.search(r"supported_groups.*\n((?: {10}.*\n)+)", hello)[1]
        curves = [int(code) for code in re.findall(r"\((\d+)\)$", listed, re.MULTILINE)]
        offers_1_3 = "TLS 1.3" in hello
        suites_1_3 = {0x1301, 0x1302, 0x1304} if offers_1_3 else set()
        schemes = signatures_in(hello)
        if not offers_1_3 and not re.search(r"\} TLS_(?!ECDHE_ECDSA|EMPTY)", hello):
            # With ECDSA suites alone nobody can sign with RSA, so in TLS 1.2 only these schemes' hashes count.
            schemes -= {0x0401, 0x0501, 0x0601}
        found = {
            "tls-1.2": verdict(usual.served),
            "old-versions": verdict(not old.served),
            "suites": verdict(suites >= {*SUITES.values()}),
            "curves": verdict({*curves} >= {*CURVES.values(), *((31, 32) if offers_1_3 else ())}),
            "recommended-algorithms": verdict(
                suites >= {*MORE_SUITES.values(), *suites_1_3}
                and {*curves} >= {*MORE_CURVES.values(), *((33,) if offers_1_3 else ())}
            ),
            "other-suites": verdict(suites <= {*SUITES.values(), *MORE_SUITES.values(), *suites_1_3, *_SIGNALS}),
            "other-curves": verdict({*curves} <= {*ALL_CURVES.values(), 31, 32, 33}),
            "signatures": signature_verdict(schemes),
            "encrypt-then-mac": verdict("encrypt_then_mac" in hello),
            "extended-master-secret": verdict("extended_master_secret" in hello),
            "forbidden-extensions": verdict("truncated_hmac" not in hello and "early_data" not in hello),
            "renegotiation": verdict(usual.text.count("ClientHello,") == 1),
            "spoilt-record": verdict(spoilt.got_fatal_alert),
            **{check: verdict(not any(each.served for each in talks)) for check, talks in tried.items()},
        }
        if not offers_1_3:
            found["tls-1.3"] = verdict(False)
        if not forged.served:
            found["certificate-alert"] = verdict(forged.got_fatal_alert)
        if not self.framed:
            found["server-name"] = verdict("server_name" in hello)
        return found
