"""What the GWA and a gateway say to each other on MANAGEMENT: JSON over HTTP, each body sealed as CMS.

The routes and bodies are smgwkit's own, since the COSEM XML schemas are not public.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from cryptography import x509
from pydantic import AwareDatetime, BaseModel, ConfigDict, ValidationError

from ...base.config_faults import first_fault
from ...base.errors import InputError, LinkError, ProtocolError, RefusedError, SmgwkitError
from ...base.findings import Finding
from ...pki.identity import Identity
from ...wire import cms
from ..tunnel.http import Response

MAX_BODY_BYTES = 32 << 20
SEALED_HEADERS = {"content-type": "application/json;encap=cms-tr03109"}
# The one exchange that is not sealed: it tells the GWA which certificates to seal the others with.
CERTIFICATES_ROUTE = "/smgw/certificates"

WAN_USES = ("tls", "sig", "enc")
LogName = Literal["system", "consumer", "calibration"]


class Body(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)

    def encode(self) -> bytes:
        return self.model_dump_json().encode()


B = TypeVar("B", bound=Body)


def decode(model: type[B], data: bytes) -> B:
    try:
        return model.model_validate_json(data)
    except ValidationError as error:
        raise ProtocolError(f"bad body: {first_fault(error, 'JSON')}") from None


class Problem(Body):
    error: str
    findings: tuple[Finding, ...] = ()


class ProfilesRefused(RefusedError):
    """A gateway kept its profiles as they were, because of these findings."""

    def __init__(self, message: str, findings: tuple[Finding, ...]) -> None:
        errors = [f"{each.code}: {each.message}. {each.fix}" for each in findings if each.severity == "error"]
        super().__init__("\n".join([message, *errors[:20]]))
        self.summary = message
        self.findings = findings


def problem_response(error: SmgwkitError, status: int | None = None) -> Response:
    """Put an error into an answer, so that `raise_for_problem` raises its kind again."""
    if isinstance(error, ProfilesRefused):
        problem = Problem(error=error.summary, findings=error.findings)
    else:
        problem = Problem(error=str(error))
    statuses: Mapping[type, int] = {RefusedError: 403, InputError: 400, ProtocolError: 400, LinkError: 502}
    status = status or next((code for kind, code in statuses.items() if isinstance(error, kind)), 500)
    return Response(status, problem.encode(), {"content-type": "application/json"})


def raise_for_problem(response: Response) -> bytes:
    """Return the body of a success."""
    if response.status < 300:
        return response.body
    try:
        problem = decode(Problem, response.body)
    except ProtocolError:
        raise LinkError(f"the answer was HTTP {response.status}: {response.body[:200]!r}") from None
    if problem.findings:
        raise ProfilesRefused(problem.error, problem.findings)
    raise (RefusedError if response.status == 403 else InputError if response.status < 500 else LinkError)(
        problem.error
    )


class ProfileChange(Body):
    """Applied whole or not at all."""

    put: dict[str, Any] = {}
    delete: tuple[str, ...] = ()


class ChangeResult(Body):
    findings: tuple[Finding, ...] = ()


class TunnelChoice(Body):
    """Names a proxy profile by its id, by its EMT's certificate, or by both."""

    proxy_id: str | None = None
    emt_fingerprint: str | None = None


class TunnelGrant(Body):
    proxy_id: str
    scenario: str
    cls_id: str
    emt_id: str
    opened_at: AwareDatetime
    expires_at: AwareDatetime


class Tunnels(Body):
    tunnels: tuple[TunnelGrant, ...]


class LogRecord(Body):
    """The fields of TR-03109-1 v1.0, pages 125 to 129."""

    record_number: int
    datetime: AwareDatetime
    level: Literal["I", "W", "E", "F", "X"]
    event_type: str
    outcome: Literal["S", "F", "X"]
    message: str
    subject_identity: str | None = None
    user_identity: str | None = None
    destination: str | None = None


class LogPage(Body):
    records: tuple[LogRecord, ...]


class Triple(Body):
    """PEM text for each of a gateway's three WAN keys: certificates, or requests for them."""

    tls: str
    sig: str
    enc: str


@dataclass(frozen=True)
class Sealer:
    """Seals for one partner, and opens what that partner sealed."""

    own_sig: Identity
    own_enc: Identity
    their_sig: x509.Certificate
    their_enc: x509.Certificate

    def seal(self, body: bytes) -> bytes:
        if not body:
            return b""
        return cms.seal(
            body,
            signer_certificate=self.own_sig.certificate,
            signer_key=self.own_sig.key,
            recipient_certificate=self.their_enc,
        )

    def unseal(self, body: bytes) -> bytes:
        if not body:
            return b""
        return cms.unseal(
            body,
            signer_certificate=self.their_sig,
            recipient_certificate=self.own_enc.certificate,
            recipient_key=self.own_enc.key,
        )
