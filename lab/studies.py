"""Studies that need parts of more than one program."""

from ..ems.sources.frequency.shedding import FrequencyController
from ..grid.studies.frequency import Controller


def ems_frequency_controller() -> Controller:
    """The EMS's controller, switching load group I."""
    controller = FrequencyController(seed=0)

    def is_off(now_s: float, frequency_hz: float) -> bool:
        controller.step(now_s, frequency_hz)
        return not controller.is_on("I")

    return is_off
