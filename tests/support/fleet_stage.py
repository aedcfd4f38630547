"""The aEMP's rules and its real database, with sites that are only a held state. Time is moved by hand."""

from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from smgwkit.aemp import AempConfig
from smgwkit.aemp.fleet.config import SiteConfig
from smgwkit.aemp.fleet.models import PhaseRequest
from smgwkit.aemp.fleet.views import recovery_view, site_view
from smgwkit.aemp.storage.folder import restore_fleet
from smgwkit.aemp.storage.store import Batch, Store
from smgwkit.wire.messages import Acknowledgement, GridState, Status
from smgwkit.wire.states import may_have_forgotten, spans_of, stricter_of
from support.wiring import START

START_S = START.timestamp()
RELEASE_S, GRACE_S = 120, 60
TERMS = AempConfig(broker={"urls": "mqtt://localhost"}, release_seconds=RELEASE_S, red_w=1000)
SUBSTATIONS = {"t1": "north", "t2": "north", "t3": "south"}


def at(seconds):
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)


@cache
def _empty_database():
    """Making the tables takes longer than most tests."""
    with TemporaryDirectory() as folder:
        path = Path(folder) / "aemp.db"
        Store(path).close()
        return path.read_bytes()


class Stage:
    """`places` gives each site's transformer. Times that a test passes are seconds from now."""

    def __init__(self, folder, places, terms=TERMS):
        self.path = Path(folder) / "aemp.db"
        if not self.path.exists():
            self.path.write_bytes(_empty_database())
        self.now_s, self.places, self.terms = START_S, dict(places), terms
        self.held, self.obeyed = {}, {}
        self.substations, self.contracts = dict(SUBSTATIONS), {}
        self.start()

    def start(self):
        self.store = Store(self.path)
        self.store._database.query("PRAGMA synchronous = OFF")
        self.fleet = restore_fleet(self.store, self.terms, self._configs(), self.now_s, steers=True)
        self.save()

    def stop(self):
        self.save()
        self.store.close()

    def restart(self, down_s=0):
        self.stop()
        self.now_s += down_s
        self.start()

    def backup(self):
        self.stop()
        content = self.path.read_bytes()
        self.start()
        return content

    def restore(self, content=b"", *, unnoticed=False):
        """Unnoticed, as after the loss of the whole folder or a return to a snapshot of the machine."""
        self.stop()
        self.path.write_bytes(content)
        if unnoticed:
            self.path.with_suffix(".mark").unlink()
            store = Store(self.path)
            store._database.query("UPDATE counters SET mark = NULL")
            store.close()
        self.now_s += 10
        self.start()

    def save(self):
        batch = Batch()
        batch.take_from(self.fleet)
        self.store.write(batch)

    def wait(self, seconds):
        until_s = self.now_s + seconds
        while (next_s := self.fleet.next_change_s) is not None and next_s <= until_s:
            self.now_s = max(self.now_s, next_s)
            self.fleet.advance(self.now_s)
        self.now_s = until_s

    def request(self, phase, start_s=None, end_s=None, **terms):
        times = {name: at(self.now_s + each) for name, each in (("start", start_s), ("end", end_s)) if each is not None}
        has_target = terms.keys() & {"sites", "transformer", "substation", "all"}
        return PhaseRequest(phase=phase, **times, **terms, **({} if has_target else {"all": True}))

    def order(self, phase, start_s=None, end_s=None, **terms):
        command, _ = self.fleet.issue(self.request(phase, start_s, end_s, **terms), "test", self.now_s)
        return command.id

    def cancel(self, number):
        self.fleet.cancel(number, self.now_s)
        self.save()

    def place(self, name, transformer):
        """None takes the site off the roster."""
        self.places = {each: place for each, place in (self.places | {name: transformer}).items() if place}
        return self.fleet.enrol(self._configs(), self.now_s)

    def send(self, name):
        site = self.fleet.sites[name]
        self.fleet.judge.mark_sent(site, self.now_s)
        return self.fleet.state(site, self.now_s)

    def acknowledge(self, name, state_id, **more):
        answer = Acknowledgement(**{"id": state_id, "at": at(self.now_s)} | more)
        self.fleet.acknowledge(self.fleet.sites[name], answer, self.now_s)

    def talk(self, *names):
        """What passes between the aEMP and our EMS until both are content."""
        for name in names or self.places:
            site, held = self.fleet.sites[name], self.held.get(name)
            if self.fleet.withholds_state(site):
                self.fleet.learn(site, held, self.now_s)
            if held and may_have_forgotten(state := self.send(name), held, self.now_s):
                self.obeyed[name] = stricter_of(held, state, self.now_s)
                self.fleet.learn(site, held, self.now_s)
            state = self.send(name)
            assert not (held and may_have_forgotten(state, held, self.now_s))
            self.held[name] = self.obeyed[name] = state
            self.acknowledge(name, state.id)

    def report(self, name, power_w, ago_s=0, **more):
        status = Status(at=at(self.now_s - ago_s), power_w=power_w, **more)
        return self.fleet.judge.observe(self.fleet.sites[name], status, self.now_s)

    def kept_w(self, name):
        """The limit that the site keeps now, by what it has been told."""
        return spans_of(self.obeyed[name], self.now_s)[0].max_w if name in self.obeyed else None

    def limit_w(self, name):
        return self.fleet.sites[name].ruling.max_w

    def limits_w(self):
        return [self.limit_w(name) for name in sorted(self.places)]

    def course(self, name="a"):
        """The limits that the site would be told now, each with the seconds until it begins."""
        state = self.fleet.state(self.fleet.sites[name], self.now_s)
        return [(round(span.start_s - self.now_s, 3), span.max_w) for span in spans_of(state, self.now_s)]

    def courses(self):
        """Sorted, since the turns are drawn by lot."""
        return sorted(map(self.course, self.places), key=lambda course: [after_s for after_s, _ in course])

    def view(self, name="a"):
        return site_view(self.fleet, self.fleet.sites[name], f"gateway of {name}", self.now_s)

    def connect(self, *names):
        for name in names or self.places:
            self.fleet.set_connected(self.fleet.sites[name], True)

    def claim(self, name, phase, max_w=None, **more):
        """The site says that it holds a state from a run that the database does not know."""
        fields = {"id": int(START_S * 1000) - 5000, "run": 7, "sent_at": at(START_S - 5)} | more
        return self.fleet.learn(self.fleet.sites[name], GridState(phase=phase, max_w=max_w, **fields), self.now_s)

    def deliver(self, phase="red", *times_s, **terms):
        number = self.order(phase, *times_s, sites=["a"], **terms)
        self.talk("a")
        return number

    def read(self, after_s, power_w, **more):
        """A reading of site a under the state that it has last taken on. Return whether it then shows as obeying."""
        self.wait(after_s)
        self.report("a", power_w, **{"grid_id": self.held["a"].id} | more)
        return self.view().obeys

    def withheld(self):
        return [name for name, site in sorted(self.fleet.sites.items()) if self.fleet.withholds_state(site)]

    def doubted(self):
        return sorted(recovery_view(self.fleet).sites_in_doubt)

    def lose(self, phase="red", *times_s, unnoticed=False, **terms):
        """Go back to a backup from before this command, which the sites have taken on."""
        backup = self.backup()
        self.wait(10)
        number = self.order(phase, *times_s, **terms)
        self.talk()
        self.restore(backup, unnoticed=unnoticed)
        return number

    def command(self, number):
        self.save()
        return self.store.command(number)

    def delivery(self, number, name="a"):
        return next(each for each in self.command(number).deliveries if each.site == name)

    def _configs(self):
        return {
            name: SiteConfig(
                gateway_id=name, transformer=place, substation=self.substations[place], **self.contracts.get(name, {})
            )
            for name, place in self.places.items()
        }
