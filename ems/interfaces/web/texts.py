"""All that the page says, in English and German, and how each writes numbers and times."""

from datetime import date, datetime
from typing import Literal

from ....base.times import BERLIN
from ..power_view import PowerView

Language = Literal["en", "de"]

_WEEKDAYS = {"en": "Mon Tue Wed Thu Fri Sat Sun", "de": "Mo Di Mi Do Fr Sa So"}

TEXTS: dict[str, tuple[str, str]] = {
    "title": ("Charging", "Laden"),
    "green": ("Green phase", "Grüne Phase"),
    "yellow": ("Yellow phase", "Gelbe Phase"),
    "red": ("Red phase", "Rote Phase"),
    "no-limit": ("No limit", "Keine Begrenzung"),
    "at-most": ("At most {}", "Höchstens {}"),
    "at-least": ("At least {}", "Mindestens {}"),
    "feed-in": ("Feed in at most {}", "Höchstens {} einspeisen"),
    "releasing": ("Power is returning gradually", "Die Leistung kehrt schrittweise zurück"),
    "from": ("From {}", "Ab {}"),
    "price-now": ("Price now", "Preis jetzt"),
    "unreachable": ("The wallbox does not answer", "Die Wallbox antwortet nicht"),
    "fault": ("The wallbox reports a fault", "Die Wallbox meldet eine Störung"),
    "no-car": ("No car is plugged in", "Kein Auto angesteckt"),
    "idle": ("Plugged in and ready", "Angesteckt und bereit"),
    "waiting": ("Waiting for a cheaper time", "Wartet auf eine günstigere Zeit"),
    "starts": ("Starts {}", "Startet {}"),
    "held": ("Paused by a limit", "Pausiert wegen einer Begrenzung"),
    "offering": ("Waiting for the car to draw power", "Wartet, bis das Auto Strom zieht"),
    "charging": ("Charging at {}", "Lädt mit {}"),
    "done": ("Charged", "Fertig geladen"),
    "of": ("of {}", "von {}"),
    "last-charge": ("Last charge", "Letzte Ladung"),
    "cost": ("Cost", "Kosten"),
    "expected-cost": ("Expected cost", "Erwartete Kosten"),
    "saving": ("Saving", "Ersparnis"),
    "saving-hint": ("Charging at once: {}", "Sofort laden: {}"),
    "departure": ("Departure", "Abfahrt"),
    "at-once": ("at once", "sofort"),
    "shortfall-time": (
        "Even at full power, {} will be missing at departure.",
        "Auch mit voller Leistung fehlen bei der Abfahrt {}.",
    ),
    "shortfall-limits": (
        "If the limits stay as they are, {} will be missing.",
        "Wenn die Begrenzungen so bleiben, fehlen {}.",
    ),
    "shortfall-shared": (
        "Other devices need power too, so {} will be missing.",
        "Andere Geräte brauchen ebenfalls Leistung, darum fehlen {}.",
    ),
    "shortfall-departed": (
        "The departure has passed, and {} are missing.",
        "Die Abfahrtszeit ist vorbei; es fehlen {}.",
    ),
    "energy": ("Energy in kWh", "Energie in kWh"),
    "day": ("Day of departure", "Tag der Abfahrt"),
    "time": ("Time", "Uhrzeit"),
    "today": ("today", "heute"),
    "tomorrow": ("tomorrow", "morgen"),
    "yesterday": ("yesterday", "gestern"),
    "plan": ("Charge cheaply", "Günstig laden"),
    "now": ("Charge now", "Sofort laden"),
    "stop": ("Stop charging", "Laden beenden"),
    "change": ("Change this charge", "Diese Ladung ändern"),
    "bad-energy": ("Enter an energy above 0 and up to 500 kWh.", "Bitte mehr als 0 und höchstens 500 kWh eingeben."),
    "bad-departure": (
        "Choose a departure that lies ahead, within 14 days.",
        "Bitte eine Abfahrt wählen, die in den nächsten 14 Tagen liegt.",
    ),
    "device-unreachable": ("Does not answer", "Antwortet nicht"),
    "device-drawing": ("Drawing {}", "Bezieht {}"),
    "device-delivering": ("Delivering {}", "Liefert {}"),
    "device-idle": ("Idle", "In Ruhe"),
    "device-waiting": ("Waiting to start", "Wartet auf den Start"),
    "device-held": ("Paused by a limit", "Pausiert wegen einer Begrenzung"),
    "takes-part": ("takes part", "nimmt teil"),
    "stays-out": ("runs by itself", "läuft ungesteuert"),
    "join": ("Take part", "Teilnehmen"),
    "leave": ("Do not take part", "Nicht teilnehmen"),
    "ready-by": ("Ready by", "Fertig bis"),
    "run": ("Plan a run", "Lauf planen"),
    "cancel-run": ("Cancel the run", "Lauf absagen"),
    "bad-end": (
        "Choose a time that leaves room for the whole programme.",
        "Bitte eine Uhrzeit wählen, bis zu der das ganze Programm laufen kann.",
    ),
    "is-running": ("It is running, and is not interrupted.", "Es läuft bereits und wird nicht unterbrochen."),
    "unmet": (
        "If the limits stay as they are, it cannot do all that you ask.",
        "Wenn die Begrenzungen so bleiben, lassen sich nicht alle Wünsche erfüllen.",
    ),
    "unkept": (
        "A limit cannot be kept: {}. The power is {}.",
        "Eine Vorgabe lässt sich nicht einhalten: {}. Die Leistung beträgt {}.",
    ),
    "lowest": ("lowest {}", "niedrigster Wert {}"),
    "chart": ("Prices and plan", "Preise und Plan"),
    "price": ("Price", "Preis"),
    "power": ("Power", "Leistung"),
    "measured": ("measured", "gemessen"),
    "planned": ("planned", "geplant"),
    "limit": ("limit", "Grenze"),
    "generated": ("made-up prices", "erfundene Preise"),
    "no-prices": (
        "No prices have arrived yet, so cars charge at once.",
        "Es liegen noch keine Preise vor, darum laden Autos sofort.",
    ),
    "links": ("Connection", "Verbindung"),
    "no-links": ("No grid operator or supplier is set up.", "Kein Netzbetreiber oder Lieferant ist eingerichtet."),
    "connected": ("Connected", "Verbunden"),
    "disconnected": ("Not connected", "Nicht verbunden"),
    "since": ("since {}", "seit {}"),
    "tunnel": ("Tunnel HKS{}", "Tunnel HKS{}"),
    "sends": ("Sends", "Sendet"),
    "sends-grid": ("limits", "Begrenzungen"),
    "sends-prices": ("prices", "Preise"),
    "sees": ("Sees", "Sieht"),
    "sees-nothing": ("no readings", "keine Messwerte"),
    "sees-power": ("the power under its limit", "die begrenzbare Leistung"),
    "sees-flexibility": ("flexible power", "die Flexibilität"),
    "sees-plugged": ("whether cars are plugged in", "ob Autos angesteckt sind"),
    "sees-charge": ("energy and departure", "Energie und Abfahrt"),
    "sees-house-power": ("the house's power", "die Leistung des Hauses"),
    "waiting-readings": ("Readings not yet sent", "Noch nicht gesendete Messwerte"),
    "records": ("Record of limits", "Nachweis der Begrenzungen"),
    "no-records": ("No limit in the last seven days.", "Keine Begrenzung in den letzten sieben Tagen."),
    "peak": ("measured {}", "gemessen {}"),
    "evidence": ("Shown by {}, {}", "Belegt durch {}, {}"),
    "power-measured": ("Power measured {} ago", "Leistung vor {} gemessen"),
    "power-estimated": ("Power estimated {} ago, not measured", "Leistung vor {} geschätzt, nicht gemessen"),
    "power-unknown": ("Power unknown, so it counts as {}", "Leistung unbekannt, darum zählt sie als {}"),
    "last-heard": ("last reading {} ago", "letzter Wert vor {}"),
    "obeyed": ("kept", "eingehalten"),
    "disobeyed": ("not kept", "nicht eingehalten"),
    "unmeasured": ("not measured", "nicht gemessen"),
    "download": ("Download all as CSV", "Alle als CSV herunterladen"),
    "disk": (
        "The disk cannot be written. Limits are still obeyed; please free some space.",
        "Der Speicher ist nicht beschreibbar. Begrenzungen gelten weiter; bitte Platz schaffen.",
    ),
    "planner": (
        "Planning failed, so cars charge at once within the limits.",
        "Die Planung ist fehlgeschlagen, darum laden Autos sofort innerhalb der Grenzen.",
    ),
    "stale": (
        "The energy manager does not answer. What you see may be out of date.",
        "Der Energiemanager antwortet nicht. Die Anzeige kann veraltet sein.",
    ),
    "password": ("Password", "Passwort"),
    "log-in": ("Log in", "Anmelden"),
    "log-out": ("Log out", "Abmelden"),
    "login-wrong": ("The password is wrong.", "Das Passwort ist falsch."),
    "login-throttled": ("Too many attempts. Please wait a little.", "Zu viele Versuche. Bitte etwas warten."),
    "footer": ("All times are German time.", "Alle Zeiten in deutscher Zeit."),
}


class Words:
    """Call it with a key of `TEXTS`."""

    def __init__(self, language: Language, now: datetime) -> None:
        self.language: Language = language
        self._today = now.astimezone(BERLIN).date()

    def __call__(self, key: str, *values: object) -> str:
        return TEXTS[key][self.language == "de"].format(*values)

    def number(self, value: float, digits: int = 1) -> str:
        text = f"{round(value, digits) + 0.0:.{digits}f}"
        return text.replace(".", ",") if self.language == "de" else text

    def kw(self, power_w: float) -> str:
        return f"{self.number(power_w / 1000)}\N{NO-BREAK SPACE}kW"

    def kwh(self, energy_kwh: float) -> str:
        return f"{self.number(energy_kwh)}\N{NO-BREAK SPACE}kWh"

    def euros(self, amount_eur: float | None) -> str:
        return "\N{EN DASH}" if amount_eur is None else f"{self.number(amount_eur, 2)}\N{NO-BREAK SPACE}€"

    def bounds(self, max_w: float | None, min_w: float | None) -> str:
        parts = [] if max_w is None else [self("at-most", self.kw(max_w))]
        if min_w is not None:
            parts.append(self("at-least" if min_w > 0 else "feed-in", self.kw(abs(min_w))))
        return " · ".join(parts) or self("no-limit")

    def reading(self, power: PowerView) -> str:
        if power.age_seconds is None:
            return self("power-unknown", self.kw(power.most_w or 0))
        age_s = power.age_seconds
        count, unit = (age_s, "s") if age_s < 120 else (age_s / 60, "min") if age_s < 7200 else (age_s / 3600, "h")
        age = f"{count:.0f}\N{NO-BREAK SPACE}{unit}"
        if power.most_w is None:
            return self(f"power-{power.quality}", age)
        return f"{self('power-unknown', self.kw(power.most_w))} · {self('last-heard', age)}"

    def day(self, day: date) -> str:
        if near := {-1: "yesterday", 0: "today", 1: "tomorrow"}.get((day - self._today).days):
            return self(near)
        weekday = _WEEKDAYS[self.language].split()[day.weekday()]
        return f"{weekday} {day.day}.{day.month}." if self.language == "de" else f"{weekday} {day.day} {day:%b}"

    def moment(self, moment: datetime) -> str:
        local = moment.astimezone(BERLIN)
        return f"{self.day(local.date())} {local:%H:%M}"


def preferred_language(accept_language: str) -> Language:
    """Browsers list their languages in order of preference."""
    for entry in accept_language.lower().split(","):
        if (code := entry.strip()[:2]) in ("en", "de"):
            return code
    return "en"
