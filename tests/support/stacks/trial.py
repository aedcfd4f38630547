"""One case of the matrix, set up: its programs, the truth about them, and our verdicts."""

import asyncio
import os
import re
import subprocess
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from pathlib import Path

from smgwkit.lab.checks.examining.terms import Role
from smgwkit.lab.checks.run import choose
from smgwkit.lab.checks.session import run_session
from smgwkit.lab.checks.targets import aemp_target, cls_target
from smgwkit.link.ports import free_address
from support.stacks.cases import BRAINPOOL_HAN
from support.stacks.client_truth import ClientTruth
from support.stacks.clock import PatientClock
from support.stacks.truth import ECHO, MQTT, ServerTruth
from support.stacks.wardrobe import han_wardrobe, wan_wardrobe

HERE = Path(__file__).parent


async def _echo(reader, writer):
    with suppress(OSError, asyncio.CancelledError):
        while data := await reader.read(1 << 16):
            writer.write(data)
            await writer.drain()
    writer.close()


class Trial(AsyncExitStack):
    def __init__(self, case, kitchen, folder):
        super().__init__()
        self.case, self.kitchen, self.folder, self.pki = case, kitchen, folder, kitchen.pki_folder
        self.address, self._processes = free_address(), []

    async def __aenter__(self):
        echo = free_address()
        behind = free_address() if self.case.behind else echo
        self.program = self.kitchen.set_up(self.case.recipe, self.folder / "peer", self.address.port, behind.port)
        async with AsyncExitStack() as stack:
            stack.callback((await asyncio.start_server(_echo, echo.host, echo.port)).close)
            if self.case.behind:
                application = self.kitchen.set_up(self.case.behind, self.folder / "behind", behind.port, echo.port)
                self._processes.append(stack.enter_context(application.running()))
            if self.case.role in Role.SERVER:
                self._processes.append(stack.enter_context(self.program.running()))
            self.push_async_exit(stack.pop_all())
        return self

    def witness(self):
        role = self.case.role
        wardrobe = wan_wardrobe(self.pki) if role is Role.AEMP else han_wardrobe(self.pki)
        if role in Role.CLIENT:
            return ClientTruth(self.program, wardrobe, framed=role is Role.SOCKS_CLS)
        on_brainpool = role is Role.AEMP or BRAINPOOL_HAN in str(self.case.recipe.commands())
        curves = ["prime256v1"] * (role is not Role.AEMP) + ["brainpoolP256r1"] * on_brainpool
        dialogue = MQTT if self.case.speaks == "mqtt" else ECHO
        return ServerTruth(self.address.port, wardrobe, key_curves=curves, dialogue=dialogue)

    async def truth(self):
        """For each check that the other tool can judge, the statuses that are true."""
        return await asyncio.to_thread(self.witness().verdicts)

    async def check(self, only=(), trusts=()):
        role, address = self.case.role, self.address
        if role is Role.AEMP:
            target = aemp_target(address, "aemp.lab", self.pki)
        else:
            places = (address, None) if role in Role.SERVER else (None, address)
            target = cls_target(*places, sni=role is Role.SNI_CLS, pki=self.pki, certificate=None)
        clock = self._start_client() if role in Role.CLIENT else PatientClock(*self._processes)
        target = replace(target, speaks=self.case.speaks, settle_s=1, keys=target.keys.told(trusts))
        plan = [(target, choose([role], list(only))[role])]
        [report] = (await clock.run(run_session(plan, clock, say=len, on_result=id))).reports
        return {each.check.name: each for each in report.results}

    def _start_client(self):
        """The client is the example as it is. A preloaded library makes it wait by the test's clock."""
        if self.program.command.startswith("node"):
            hook = {"NODE_OPTIONS": f"--require {HERE / 'waits.js'}"}
        else:
            hook = {"LD_PRELOAD": str(self.kitchen.library(HERE / "waits.c"))}
        options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": self.program.environment | hook}
        process = self.enter_context(self.program.running(listening=False, **options))
        clock, loop = PatientClock(process), asyncio.get_running_loop()

        def wake():
            clock.asleep = False
            os.write(process.stdin.fileno(), b"\n")

        def hear():
            if not (said := os.read(process.stdout.fileno(), 1 << 16)):
                loop.remove_reader(process.stdout)
            for wait_s in re.findall(rb"^wait (\S+)$", said, re.MULTILINE):
                clock.asleep = True
                clock.call_later(float(wait_s), wake)

        loop.add_reader(process.stdout, hear)
        self.callback(loop.remove_reader, process.stdout)
        return clock
