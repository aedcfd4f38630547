"""All that is public. Run this file to record additions in surface.txt; it refuses to record a removal.

A surface maps each owner, such as a command or a section of a config, to its items. An item that a user must give
ends in `*`.
"""

import inspect
import re
import sys
import typing
from enum import EnumType
from importlib import import_module
from pathlib import Path

from fastapi import FastAPI
from pydantic import BaseModel

from support.command_line import all_commands, is_group

RECORD = Path(__file__).with_name("surface.txt")
MANUAL = Path(__file__).parents[1] / "docs" / "compatibility.md"
HEADER = """\
# What is public, and so stays. To record additions: .venv/bin/python tests/surface.py
# `*` marks what must be given, and `1=name` the first positional argument.
"""

# Files and messages that are no public Python name. Those that are get recorded under that name.
FILES = {
    "front": "aemp.front.config:FrontConfig",
    "sites_file": "aemp.front.config:SitesFile",
    "report-receiver": "aemp.metering.receiver:ReceiverConfig",
    "tunnel-cls": "link.com_handler:ClsHandlerConfig",
    "tunnel-aemp": "link.com_handler:AempHandlerConfig",
    "tariff": "wire.prices.tariff:Tariff",
    "backtest-house": "ems.backtest.household:Household",
    "scenario": "lab.runner.scenario:ScenarioFile",
}
ANSWERS = {"Plan"}


def internal(place):
    module, name = place.split(":")
    return getattr(import_module(f"smgwkit.{module}"), name)


def item(name, required):
    return f"{name}*" if required else name


def schema_entries(owner, schema, definitions=None, *, given=True, within=()):
    """The keys and choices of a JSON Schema, at every depth. Nothing is required of what a user only receives."""
    definitions = schema.get("$defs", {}) if definitions is None else definitions
    if reference := schema.get("$ref"):
        if reference not in within:
            target = definitions[reference.rpartition("/")[2]]
            yield from schema_entries(owner, target, definitions, given=given, within=(*within, reference))
        return
    if choices := schema.get("enum", [schema["const"]] if "const" in schema else []):
        yield f"{owner} is one of", [str(choice).replace(" ", "_") for choice in choices]
    inner = [(owner, schema.get(key)) for key in ("items", "additionalProperties")]
    inner += [(owner, each) for each in schema.get("patternProperties", {}).values()]
    options = [each for key in ("anyOf", "oneOf") for each in schema.get(key, ())]
    has_variants = sum("$ref" in each for each in options) > 1
    for option in options:
        variant = f"({option['$ref'].rpartition('/')[2]})" if has_variants and "$ref" in option else ""
        inner.append((owner + variant, option))
    if keys := schema.get("properties"):
        yield owner, [item(key, given and key in schema.get("required", ())) for key in keys]
        inner += [(f"{owner}.{key}", each) for key, each in keys.items() if key != "version"]
    for place, each in inner:
        if isinstance(each, dict):
            yield from schema_entries(place, each, definitions, given=given, within=within)


def model_entries(owner, model, *, given=True):
    return schema_entries(owner, model.model_json_schema(), given=given)


def arguments(function):
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for position, each in enumerate(parameters, start=1):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield "more-positional" if each.kind is each.VAR_POSITIONAL else "more-keywords"
        else:
            name = each.name if each.kind is each.KEYWORD_ONLY else f"{position}={each.name}"
            yield item(name, each.default is each.empty)


def documented_names():
    """From the manual's table: each name's package, whether users call it, and its public members."""
    package = None
    for row in MANUAL.read_text(encoding="utf-8").partition("\n## Python\n")[2].partition("\n## ")[0].splitlines():
        if row.startswith("| "):
            packages, names, members = (re.findall(r"`([^`]+)`", cell) for cell in row.split("|")[1:4])
            package = packages[0] if packages else package
            for name in names:
                yield package, name.removesuffix("()"), name.endswith("()"), members


def has_member(owner, member):
    name, _, rest = member.partition(".")
    if rest:
        found = getattr(owner, name, None)
        return isinstance(found, property) and has_member(typing.get_type_hints(found.fget)["return"], rest)
    ours = [each for each in owner.__mro__ if each.__module__.startswith("smgwkit.")]
    assigned = re.compile(rf"self\.{name}\b[\w., ]*(: [^=\n]+)? = ")
    return hasattr(owner, name) or any(
        name in inspect.get_annotations(each) or assigned.search(inspect.getsource(each)) for each in ours
    )


def python_entries():
    for package, name, is_called, members in documented_names():
        if name not in import_module(package).__all__:
            continue
        thing, owner = getattr(import_module(package), name), f"python {package}.{name}"
        yield f"python {package}", [name]
        if is_called:
            yield f"{owner}()", arguments(thing)
        if inspect.isclass(thing) and issubclass(thing, BaseModel):
            yield from model_entries(f"keys {name}", thing, given=name not in ANSWERS)
        for member in members:
            if has_member(thing, member):
                yield owner, [member]
                if inspect.isroutine(method := getattr(thing, member, None)):
                    is_awaited = inspect.iscoroutinefunction(method)
                    yield f"{owner}.{member}(){' awaited' * is_awaited}", arguments(method)


def choices_of(annotation):
    if isinstance(annotation, EnumType):
        return [str(member.value) for member in annotation]
    return [choice for inner in typing.get_args(annotation) for choice in choices_of(inner)]


def command_entries():
    for words, command in all_commands().items():
        if words and is_group(command):
            continue
        owner, position = " ".join(("command smgwkit", *words)), 0
        yield owner, []
        for parameter in command.params:
            position += (is_argument := parameter.param_type_name == "argument")
            names = [f"{position}=argument"] if is_argument else [*parameter.opts, *parameter.secondary_opts]
            yield owner, [item(name, parameter.required) for name in names]
            if choices := choices_of(typing.get_type_hints(command.callback).get(parameter.name)):
                yield f"{owner} {names[0]} is one of", choices


def openapi_entries(program, *routers):
    app = FastAPI()
    for prefix, router in routers:
        app.include_router(router, prefix=prefix)
    document = app.openapi()
    definitions = document["components"]["schemas"]
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            owner = f"route {program} {method.upper()} {re.sub(r'{[^}]*}', '{}', path)}"
            query = [each for each in operation.get("parameters", ()) if each["in"] == "query"]
            yield owner, [item(each["name"], each["required"]) for each in query]
            bodies = {f"answer-{code}": each for code, each in operation["responses"].items() if code < "300"}
            for name, body in {"request": operation.get("requestBody", {}), **bodies}.items():
                schema = body.get("content", {}).get("application/json", {}).get("schema", {})
                yield from schema_entries(f"{owner} {name}", schema, definitions, given=name == "request")


def router(place):
    """Routes are only described here, so none needs the parts that it is handed."""
    make = internal(place)
    return make(*[None] * len(inspect.signature(make).parameters))


def route_entries():
    aemp_api, monitoring = router("aemp.web.api:api_routes"), router("aemp.web.metrics:monitoring_routes")
    yield from openapi_entries("aemp", ("/api/v1", aemp_api), ("", monitoring))
    ems_routers = map(router, ("ems.interfaces.web.api:api_routes", "ems.interfaces.web.devices:device_routes"))
    yield from openapi_entries("ems", *(("/api/v1", each) for each in ems_routers))
    for page, query in internal("gateway.metering.consumer:_PAGES").items():
        yield f"route gateway GET {internal('wire.meters.reports:CONSUMER_PATH')}/{page}", query
    for method, path in object.__new__(internal("gateway.commands:Commands")).routes():
        yield f"route gateway {method} {path}", []
    hks4 = f"route gwa POST {internal('link.administration.gwa_api:gateway_route')('ID', 'tunnels/open')}"
    yield from model_entries(f"{hks4} request", internal("link.administration.management:TunnelChoice"))
    yield from model_entries(f"{hks4} answer", internal("link.administration.management:TunnelGrant"), given=False)


def message_entries():
    messages = import_module("smgwkit.wire.messages")
    for message in messages.Message.__subclasses__():
        if message.__module__ == messages.__name__:
            yield from model_entries(f"topic {messages.topic('SITE', message.direction, message.kind)}", message)
    yield f"topic {messages.pieces_filter('SITE')}", []
    for direction in ("down", "up"):
        for kind in ("link.protection:KEYS_KIND", "ems.sources.aemp.trading:_KIND"):
            yield f"topic {messages.topic('SITE', direction, internal(kind))}", []
    yield from model_entries("message trade", internal("wire.trading.messages:Frame"))
    yield from model_entries("message meter-report", internal("wire.meters.reports:Report"))


def file_entries():
    for name, place in FILES.items():
        yield from model_entries(f"keys {name}", internal(place))
    for kind, device in internal("ems.planning.kinds:device_kinds")().items():
        yield from model_entries(f"keys device {kind}", device)
    for verb, steps in internal("lab.runner.step:STEPS").items():
        for name, step in steps.items():
            yield from model_entries(f"step {verb} {name}", step)


def name_entries():
    plugin = import_module("smgwkit.lab.pytest_plugin")
    yield "pytest fixtures", [name for name in vars(plugin) if name.startswith("smgw_")]
    yield "pytest mark smgw()", arguments(internal("lab.background:spec_from"))
    yield "findings of pki lint", [rule.code for rule in internal("pki.lint:RULES")]
    yield "findings of profiles validate", internal("profiles.rules:RULES")
    for check in internal("lab.checks.run:CHECKS"):
        yield "checks", [check.name]
    for kind, folder in (("dialects", "profiles/dialects"), ("scenarios", "lab/scenarios")):
        yield f"bundled {kind}", [path.stem for path in (MANUAL.parents[1] / folder).glob("*.yaml")]


def current():
    surface = {}
    for entries in (python_entries, command_entries, route_entries, message_entries, file_entries, name_entries):
        for owner, items in entries():
            surface.setdefault(owner, set()).update(items)
    return surface


def recorded():
    lines = [line for line in RECORD.read_text(encoding="utf-8").splitlines() if not line.startswith("#")]
    return {owner: set(items.split()) for owner, _, items in (line.partition(":") for line in lines)}


def broken_promises(before, now):
    faults = [f"{owner}: is gone" for owner in before if owner not in now]
    for owner in before.keys() & now.keys():
        still_there = {each.removesuffix("*") for each in now[owner]}
        faults += [f"{owner}: {each} is gone" for each in before[owner] if each.removesuffix("*") not in still_there]
        faults += [f"{owner}: {each[:-1]} is now required" for each in now[owner] - before[owner] if each.endswith("*")]
    return sorted(faults)


if __name__ == "__main__":
    surface = current()
    if RECORD.exists() and (faults := broken_promises(recorded(), surface)):
        sys.exit("\n".join(["Nothing was recorded, since this would break users' work:", *faults]))
    lines = (" ".join([f"{owner}:", *sorted(items)]) + "\n" for owner, items in sorted(surface.items()))
    RECORD.write_text(HEADER + "".join(lines), encoding="utf-8")
