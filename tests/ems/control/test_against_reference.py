"""Limits, silences, restarts and recoveries in any order, with devices that are only numbers."""

from hypothesis import given, settings

from smgwkit.ems.control.reading import Reading
from support.control import Device, Site
from support.sharing_reference import FAILSAFE_S, Part, Reference, stories


def parts():
    cars = [Part(name, 4140, 11_040, has_failsafe=True) for name in ("slow car", "quick car")]
    return [*cars, Part("pump", 0, 3000), Part("boiler", 2000, 2000)]


DELAYS_S = {"slow car": 7, "quick car": 3, "pump": 1, "boiler": 2}


class Machine:
    """The thing itself. It follows each command after its delay, and outlasts the EMS."""

    def __init__(self, part):
        self.part, self.commands, self.fed_s = part, [(-100, 0)], 0

    def command(self, power_w, now_s):
        self.fed_s = now_s
        if power_w != self.commands[-1][1]:
            self.commands.append((now_s, power_w))

    def power_w(self, now_s):
        if self.part.has_failsafe and now_s == self.fed_s + FAILSAFE_S:
            self.commands.append((now_s, 0))
        return next(watts for at_s, watts in reversed(self.commands) if at_s + DELAYS_S[self.part.name] <= now_s)


class Driver(Device):
    """What one run of the EMS knows of a machine."""

    def __init__(self, machine, now_s):
        part = machine.part
        is_car = part.has_failsafe
        urgent = 0 if is_car else float("-inf") if part.least_w else 1000
        super().__init__(part.name, part.most_w, Reading(), least_running_w=part.least_w, urgent=urgent)
        self.keeps_w = part.least_w if is_car else float("inf")
        self.machine, self.heard_s, self.has_fallen = machine, now_s, False

    @property
    def most_w(self):
        return 0 if self.has_fallen else super().most_w

    def poll(self, now_s):
        machine = self.machine
        self.reading = self.reading.as_of(now_s)
        if machine.part.silent_since_s is None:
            self.heard_s, self.reading = now_s, Reading.measured(machine.power_w(now_s), now_s, 20)
            replaced_s = [at_s for at_s, _ in machine.commands[1:]] + [now_s]
            recent = zip(replaced_s, machine.commands, strict=True)
            self.pending_w = max(watts for until_s, (_, watts) in recent if until_s > now_s - 8)
        self.is_reachable = now_s < self.heard_s + 20
        self.has_fallen = machine.part.has_failsafe and now_s > self.heard_s + FAILSAFE_S + 20
        self.pending_w *= self.is_reachable or self.pending_w < 0

    def send(self, now_s):
        if self.applied and self.machine.part.silent_since_s is None:
            self.machine.command(self.applied[0], now_s)


@settings(max_examples=25)
@given(stories([part.name for part in parts()], max_size=10))
def test_control_does_what_the_reference_says(story):
    reference, now_s = Reference(parts()), 0
    machines, site = [Machine(part) for part in reference.parts.values()], None
    for (event, subject), seconds in [(("restart", None), 15), *story]:
        reference.take(event, subject, now_s)
        if event == "restart":
            site = Site(*(Driver(machine, now_s) for machine in machines))
        if event in ("restart", "limit"):
            site.limit(reference.limit_w, "green")
        for _ in range(seconds):
            site.now_s = now_s = now_s + 1
            powers_w = {machine.part.name: machine.power_w(now_s) for machine in machines}
            assert list(reference.complaints(powers_w, now_s)) == []
            if now_s < reference.event_s + 40 or now_s % 5 == 0:
                for driver in site.sharing.devices:
                    driver.poll(now_s)
                site.shares()
                for driver in site.sharing.devices:
                    driver.send(now_s)
