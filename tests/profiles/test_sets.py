"""Sets as a gateway and the lab use them: built, sent as JSON, changed and checked."""

import json
from datetime import datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from smgwkit.base.address import Address
from smgwkit.base.errors import InputError
from smgwkit.profiles import ProfileSet, load_dialect, load_profiles, validate_profiles, write_profiles
from smgwkit.profiles.builder import Partner, admin_profiles, tunnel_profiles
from smgwkit.profiles.convert import convert_profiles
from smgwkit.profiles.dialect import BUNDLED, known_dialects
from smgwkit.profiles.files import profile_data, profiles_from_json, profiles_to_json, redacted
from smgwkit.profiles.models.connections import KINDS, HanProfile, WanRole
from smgwkit.profiles.models.schedule import Schedule
from smgwkit.profiles.starter import partner_from_pki
from smgwkit.profiles.validator import check_for_gateway

EXAMPLES = BUNDLED.parent / "examples"


@pytest.fixture(scope="module")
def tunnel(pki):
    emt = partner_from_pki(pki.folder, "aemp", "[::1]:8883")
    return tunnel_profiles(5, cls_certificate=pki.folder / "cls/han.crt", cls_address="127.0.0.1:8884", emt=emt)


@pytest.fixture(scope="module")
def whole(pki, tunnel):
    return tunnel.merged(admin_profiles(partner_from_pki(pki.folder, "gwa", "gwa.lab:1"), "gwa.lab:2"))


@pytest.fixture
def on_gateway(pki, now):
    def check(proposed, dialect=None, at=now, current=None, key_ids=("tls", "sig", "enc", "han")):
        trust = pki.trusted_certificates()
        findings = check_for_gateway(
            proposed, dialect=load_dialect(dialect), key_ids=key_ids, trust=trust, now=at, current=current
        )
        return {(finding.code, finding.severity) for finding in findings}

    return check


def changed(profiles, profile_id, **fields):
    return profiles.merged(ProfileSet.of([profiles.by_id()[profile_id].model_copy(update=fields)]))


def test_a_gateway_needs_its_admin_but_a_users_file_does_not(tunnel, whole, on_gateway, tmp_path, now):
    write_profiles(tmp_path / "tunnel.yaml", tunnel)
    assert validate_profiles(tmp_path / "tunnel.yaml", at=now) == []
    assert on_gateway(whole) == set()
    assert on_gateway(tunnel) == on_gateway(whole.without(["wan-management"])) == {("admin-missing", "error")}


def test_a_gateway_applies_its_dialect_and_its_keys(whole, on_gateway):
    assert on_gateway(whole, "theben") == {("dialect-scenario", "error"), ("dialect-han-curve", "error")}
    assert on_gateway(whole, key_ids=("tls", "sig", "enc")) == {("key-id-unknown", "error")}


def test_expiry_blocks_a_new_profile_but_not_one_that_stands(whole, on_gateway, now):
    later = now + timedelta(days=3 * 365)
    assert on_gateway(whole, at=later) == {("certificate-expired", "error")}
    assert on_gateway(whole, at=later, current=whole) == {("certificate-expired", "warning")}
    assert ("certificate-expired", "error") in on_gateway(changed(whole, "wan-aemp", name="x"), at=later, current=whole)


def test_a_broken_chain_is_found_without_a_trust_store(fixtures, pki, tmp_path, now):
    stranger = (fixtures / "emt-unknown-issuer.crt").read_text().partition("-----END CERTIFICATE-----\n")
    (tmp_path / "mixed.crt").write_text("".join(stranger[:2]) + (pki.folder / "sub-ca.crt").read_text())
    for certificate in (tmp_path / "mixed.crt", fixtures / "cls.crt"):
        built = tunnel_profiles(3, cls_certificate=fixtures / "cls.crt", emt=Partner("emt.lab:1", certificate))
        write_profiles(tmp_path / "set.yaml", built)
        assert "certificate-chain" in [finding.code for finding in validate_profiles(tmp_path / "set.yaml", at=now)]


def test_the_strictest_limit_of_the_three_profiles_holds(tunnel, now):
    profiles = changed(tunnel, "han-cls", max_session_seconds=60, idle_timeout_seconds=30)
    profiles = changed(profiles, "wan-aemp", max_session_seconds=0, valid_until=now)
    joined = profiles.tunnels()["proxy-cls-aemp"]
    assert (joined.session_seconds, joined.idle_timeout_seconds, joined.proxy.max_attempts) == (60, 30, None)
    assert joined.is_active_at(now - timedelta(seconds=1))
    assert not joined.is_active_at(now)
    assert joined.wan.peers == (Address("::1", 8883),)


def test_a_passive_emt_has_no_tunnel(tunnel):
    assert changed(tunnel, "wan-aemp", role=WanRole.PASSIVE_EMT).tunnels() == {}


@pytest.mark.parametrize("name", ["set.yaml", "set.json"])
def test_a_set_survives_files_and_the_wire(whole, tmp_path, name):
    login = HanProfile(
        id="müller", scenario="hks2", role="consumer", consumer_id="007", username="no", password="#0123"
    )
    profiles = whole.merged(load_profiles(EXAMPLES / "metering.yaml")).merged(ProfileSet.of([login]))
    write_profiles(tmp_path / name, profiles)
    assert load_profiles(tmp_path / name) == profiles == profiles_from_json(profiles_to_json(profiles))
    assert (tmp_path / name).stat().st_mode & 0o777 == 0o600
    assert "#0123" not in repr(profiles) + json.dumps(redacted(profiles))


def test_a_path_from_the_network_is_never_followed(pki):
    body = {"han": [{"id": "h", "scenario": "HKS3", "certificate": str(pki.folder / "cls/han.crt")}]}
    with pytest.raises(InputError, match="a path is followed only in a profile file"):
        profiles_from_json(json.dumps(body).encode())


def test_a_private_key_is_refused_and_not_shown(pki):
    key = (pki.folder / "cls/han.key").read_text()
    body = {"han": [{"id": "h", "scenario": "HKS3", "certificate": (pki.folder / "cls/han.crt").read_text() + key}]}
    with pytest.raises(InputError, match="holds a private key") as refusal:
        profiles_from_json(json.dumps(body))
    assert key.split("\n")[1] not in str(refusal.value)


@pytest.mark.parametrize("name", ["scheme-required", "scheme-forbidden", "wan-cls"])
def test_conversion_goes_there_and_back(whole, on_gateway, name):
    start = convert_profiles(whole, load_dialect("scheme-required" if name == "scheme-forbidden" else None)).profiles
    converted = convert_profiles(start, load_dialect(name)).profiles
    assert on_gateway(start, name) != set()
    assert on_gateway(converted, name) == set()
    assert convert_profiles(converted, load_dialect("scheme-forbidden")).profiles == whole


def test_a_wan_profile_for_tunnel_and_reports_is_split_for_wan_cls(whole, on_gateway):
    metering = load_profiles(EXAMPLES / "metering.yaml")
    evaluation = metering.evaluation[0].model_copy(update={"wan_profiles": ("wan-aemp",)})
    profiles = whole.merged(ProfileSet.of([*metering.meter, evaluation]))
    converted = convert_profiles(profiles, load_dialect("wan-cls")).profiles
    assert converted.proxy[0].wan_profile == "wan-aemp-cls"
    assert on_gateway(converted, "wan-cls") == set()


def test_a_vendor_is_named_only_with_a_source(tmp_path):
    assert all(dialect.source_years for dialect in known_dialects().values() if dialect.vendor)
    assert load_dialect("SOCKS-draft").socks.method == 0x86
    (tmp_path / "own.yaml").write_text("dialect: own\nvendor: Someone\n")
    with pytest.raises(InputError, match="needs `sources`"):
        load_dialect("own.yaml", tmp_path)


@pytest.mark.parametrize(
    ("schedule", "after", "expected"),
    [
        ({"times": ["6:00"]}, "2026-03-28T05:00Z", "2026-03-29T04:00Z"),
        ({"times": ["02:30"]}, "2026-03-29T00:00Z", "2026-03-29T01:30Z"),
        ({"times": ["02:30"]}, "2026-10-25T00:00Z", "2026-10-25T00:30Z"),
        ({"times": ["02:30"]}, "2026-10-25T00:30Z", "2026-10-26T01:30Z"),
        ({"every_seconds": "15min", "times": ["12:20"], "time_zone": "UTC"}, "2026-01-01T12:00Z", "2026-01-01T12:15Z"),
    ],
)
def test_schedules_across_clock_changes(schedule, after, expected):
    assert Schedule(**schedule).next_after(datetime.fromisoformat(after)) == datetime.fromisoformat(expected)


ODD_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=12) | st.sampled_from(["HKS2", "1e9h"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["obis", "times", "x"]), inner),
    max_leaves=3,
)


@given(st.data())
def test_any_values_give_findings_and_never_a_crash(tmp_path_factory, data):
    document = profile_data(load_profiles([EXAMPLES / "hks5.yaml", EXAMPLES / "metering.yaml"]))
    for _ in range(6):
        kind = data.draw(st.sampled_from(list(KINDS)))
        profile = data.draw(st.sampled_from(document[kind]))
        profile[data.draw(st.sampled_from(list(KINDS[kind].model_fields)))] = data.draw(ODD_VALUES)
    path = tmp_path_factory.getbasetemp() / "odd.json"
    path.write_text(json.dumps(document))
    codes = {finding.code for finding in validate_profiles(path)}
    try:
        profiles_from_json(path.read_bytes())
    except InputError:
        assert codes & {"field-invalid", "field-missing", "field-unknown", "certificate-unreadable", "address-invalid"}
    else:
        assert not codes & {"field-invalid", "field-unknown", "certificate-unreadable"}
