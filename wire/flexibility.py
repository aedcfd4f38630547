"""Flexibility reports that scale: a site reports only real changes, and each level above it keeps one sum."""

from dataclasses import dataclass


class ChangeFilter:
    """Lets a report pass when a value differs by more than `threshold` from the last report that passed."""

    def __init__(self, threshold: float = 0.05) -> None:
        self._threshold = threshold
        self._reported: tuple[float, ...] | None = None

    def passes(self, *values_w: float) -> bool:
        if self._reported is not None:
            for value_w, reported_w in zip(values_w, self._reported, strict=True):
                if abs(value_w - reported_w) > self._threshold * abs(reported_w):
                    break
            else:
                return False
        self._reported = values_w
        return True

    def reset(self) -> None:
        """Let the next report pass, as after a new connection."""
        self._reported = None


@dataclass(slots=True)
class Flexible:
    """In whole watts, so that a sum never drifts however often it is updated."""

    reducible_w: int = 0
    increasable_w: int = 0


class FlexibilityTotals:
    """Sums by transformer, by substation and over all. An update costs the same for any number of sites."""

    def __init__(self) -> None:
        self.total = Flexible()
        self.transformers: dict[str, Flexible] = {}
        self.substations: dict[str, Flexible] = {}
        self._sites: dict[str, tuple[Flexible, list[Flexible]]] = {}

    def place(self, site: str, transformer: str | None, substation: str | None) -> None:
        """Add a site, or move it with its last report."""
        last = self._sites[site][0] if site in self._sites else Flexible()
        report = last.reducible_w, last.increasable_w
        self.remove(site)
        sums = [self.total]
        if transformer is not None:
            sums.append(self.transformers.setdefault(transformer, Flexible()))
        if substation is not None:
            sums.append(self.substations.setdefault(substation, Flexible()))
        self._sites[site] = Flexible(), sums
        self.update(site, *report)

    def update(self, site: str, reducible_w: float, increasable_w: float = 0) -> None:
        own, sums = self._sites[site]
        down_w, up_w = round(reducible_w) - own.reducible_w, round(increasable_w) - own.increasable_w
        for each in (own, *sums):
            each.reducible_w += down_w
            each.increasable_w += up_w

    def remove(self, site: str) -> None:
        if site in self._sites:
            self.update(site, 0, 0)
            del self._sites[site]
