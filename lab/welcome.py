"""What `lab up` tells its user: where to connect, and with which files."""

import os

from .laboratory import Lab


def describe_lab(lab: Lab) -> str:
    manifest, site = lab.manifest, lab.site
    gateway, cls, aemp, hks = manifest["gateway"], manifest["cls"], manifest["aemp"], manifest["hks"]
    folder = min(os.path.relpath(lab.folder), str(lab.folder), key=len)
    own_cls, own_aemp = site.ems.program, next(iter(lab.aemps.values())).program

    def row(label: str, *values: str) -> str:
        return f"  {label:<13}{', '.join(values)}"

    def files(*names: str) -> list[str]:
        return [os.path.join(folder, name) for name in names]

    lines = [f"The lab is ready: HKS{hks}, gateway {gateway['id']}, site {site.name}. Ctrl-C stops it."]
    lines += ["", "Your CLS" if own_cls else "The CLS (our EMS; bring your own with --external cls)"]
    if hks == 3:
        lines += [row("connects to", f"{gateway['socks']} (SOCKSv5, method {site.plan.dialect.socks.method:#04x})")]
        lines += [row("asks for", aemp["server_name"])]
    else:
        lines += [row("listens on", f"{cls['address']} (TLS server)")]
    lines += [row("shows", *files(cls["certificate"], cls["key"])), row("trusts", *files(gateway["han_certificate"]))]
    if own_cls and (box := manifest["wallbox"])["kind"] == "ocpp":
        lines += [row("wallbox", f"dials your ws://{box['address']}/ocpp/{box['identity']} (OCPP 1.6J)")]
        lines += [row("its password", *files(box["password_file"]))]
    elif own_cls and site.plan.spec.wallbox:
        box = manifest["wallbox"]
        lines += [row("wallbox", f"{box['address']} (KEBA on UDP; it replies to your port {box['reply_port']})")]
    if own_cls and not own_aemp:
        lines += [row("reports on", f"sites/{site.name}/up/status (the console's power and verdicts go by that)")]
    if not own_cls and lab.ems.web_url:
        lines += [row("page", lab.ems.web_url)]

    lines += ["", "Your aEMP" if own_aemp else "The aEMP (ours; bring your own with --external aemp)"]
    lines += [row("listens on", f"{aemp['address']} (TLS server; needs the curve brainpoolP256r1)")]
    lines += [row("shows", *files(aemp["certificate"], aemp["key"])), row("trusts", *files(manifest["trust"]))]
    if not own_aemp:
        if address := lab.aemp.web_address:
            password = f"its password is in {files('aemp.yaml')[0]}"
            lines += [row("console", f"http://{address}/ ({password})")]
        lines += [row("topics", f"sites/{site.name}/down/#", f"sites/{site.name}/up/# (MQTT 3.1.1)")]

    lines += ["", f"All of this is in {files('lab.json')[0]}, and the profiles are in {files('profiles.yaml')[0]}."]
    if hks == 4 and (own_cls or own_aemp):
        lines += [f"When both ends listen, open the tunnel with: smgwkit lab connect {folder}"]
    if hks == 5:
        lines += ["The gateway dials both ends every second until they answer."]
    lines += [f"A file that you had changed is kept as {os.path.relpath(path)}." for path in lab.files.kept]
    return "\n".join(lines)
