"""What BSI TR-03116-3 (2023) demands and allows in each TLS version, as code points."""

from dataclasses import dataclass

from ....wire.tls import registry


@dataclass(frozen=True)
class Tables:
    version: int
    name: str
    mandatory_suites: tuple[int, ...]
    recommended_suites: tuple[int, ...]
    mandatory_groups: tuple[int, ...]
    recommended_groups: tuple[int, ...]
    schemes: tuple[int, ...]
    """All are mandatory."""

    @property
    def suites(self) -> tuple[int, ...]:
        return self.mandatory_suites + self.recommended_suites

    @property
    def groups(self) -> tuple[int, ...]:
        return self.mandatory_groups + self.recommended_groups


CERTIFICATE_SCHEMES = (0x081A, 0x081B, 0x081C)  # Table 16.
CBC_SUITES = (0xC023, 0xC024)
# Tables 7 to 9.
IN_1_2 = Tables(
    registry.TLS_1_2, "1.2", (0xC02B, 0xC023), (0xC02C, 0xC024), (23, 26, 27), (24, 28), (0x0403, 0x0503, 0x0603)
)
# Tables 11 to 15.
IN_1_3 = Tables(
    registry.TLS_1_3, "1.3", (0x1301,), (0x1302, 0x1304), (23, 31, 32), (24, 33), (0x0403, 0x0503, *CERTIFICATE_SCHEMES)
)
BOTH = (IN_1_2, IN_1_3)
