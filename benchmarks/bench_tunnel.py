"""The gateway process beside HAProxy on one thread, on loopback. Linux only.

Both end and verify TLS on both legs, with the same certificates, version, suite and group, without resumption, and
between the same client and echo server. The gateway's tunnels are HKS3, so it does SOCKS and writes its logs as well.
Rounds alternate between the two. A ratio is the median of the rounds' ratios, with their quartiles in brackets.
"""

import os
import resource
import shutil
import statistics
import sys
import tempfile
import time
from pathlib import Path

from tunnel_ends import AGREED, echo_bulk
from tunnel_relays import Rig

IDLE_TUNNELS = 300
SETUPS_A_ROUND = 50
TRIPS_A_ROUND = 300
BULK_BYTES_A_ROUND = 32 << 20
BULK_TUNNELS = 8
LOG_BATCH_S = 0.3  # The gateway writes its logs a little later, and that work counts.


def alternate(measure, subjects, rounds, within_s):
    """Each subject's results, after one round of warm-up. A slow machine gets fewer rounds, but at least three."""
    results = {subject: [] for subject in range(len(subjects))}
    deadline = time.monotonic() + within_s
    for number in range(rounds + 1):
        for subject in sorted(results, reverse=number % 2 == 1):
            results[subject].append(measure(subjects[subject]))
        if number >= 3 and time.monotonic() > deadline:
            break
    return [each[1:] for each in results.values()]


def report(title, ours, theirs, unit, scale, *, at_most=None, at_least=None, aim=None):
    ratios = [one / other for one, other in zip(ours, theirs, strict=True)]
    ratio, spread, target = statistics.median(ratios), "", ""
    if len(ratios) > 1:
        low, _, high = statistics.quantiles(ratios, method="inclusive")
        spread = f"[{low:.2f}, {high:.2f}]"
    if at_most or at_least:
        holds = ratio <= at_most if at_most else ratio >= at_least
        target = f"at most {at_most}x" if at_most else f"at least {at_least}x"
        target += f"{f', aim {aim}x' if aim else ''}: {'holds' if holds else 'MISSED'}"
    figures = f"{statistics.median(ours) * scale:,.1f} / {statistics.median(theirs) * scale:,.1f} {unit}"
    print(f"{title:<44}{ratio:5.2f}x {spread:<14}{figures:<28}{target}".rstrip(), flush=True)


def idle_tunnel_bytes(relay):
    warm = [relay.dial() for _ in range(20)]
    time.sleep(LOG_BATCH_S)
    before, clients = relay.resident_bytes(), []
    for _ in range(IDLE_TUNNELS):
        clients.append(relay.dial())
        clients[-1].round_trip_s()
    time.sleep(LOG_BATCH_S)
    grown = relay.resident_bytes() - before
    for client in warm + clients:
        client.close()
    return grown / IDLE_TUNNELS


def setup_cpu_s(relay):
    """Opening, one message from the far end, and closing."""
    before = relay.cpu_s()
    for _ in range(SETUPS_A_ROUND):
        relay.dial().close()
    time.sleep(LOG_BATCH_S)
    return (relay.cpu_s() - before) / SETUPS_A_ROUND


def round_trips(tunnel):
    relay, client = tunnel
    before = relay.cpu_s()
    median_s = statistics.median(client.round_trip_s() for _ in range(TRIPS_A_ROUND))
    return median_s, (relay.cpu_s() - before) / TRIPS_A_ROUND


def bulk_rates(relay):
    """Each round has a new tunnel, since the buffer sizes that TCP settles on would tilt all rounds one way."""
    client = relay.dial()
    echo_bulk([client], BULK_BYTES_A_ROUND // 8)
    before, started = relay.cpu_s(), time.perf_counter()
    echo_bulk([client], BULK_BYTES_A_ROUND)
    elapsed_s, cpu_s = time.perf_counter() - started, relay.cpu_s() - before
    client.close()
    return BULK_BYTES_A_ROUND / elapsed_s, BULK_BYTES_A_ROUND / cpu_s


def round_trips_beside_bulk(tunnel):
    relay, client = tunnel
    trips_s, deadline = [], time.monotonic() + 3
    with relay.flooded(BULK_TUNNELS):
        while len(trips_s) < 200 and (len(trips_s) < 2 or time.monotonic() < deadline):
            time.sleep(0.002)
            trips_s.append(client.round_trip_s())
    return statistics.median(trips_s), statistics.quantiles(trips_s, n=100, method="inclusive")[98]


def columns(results):
    """From each subject's rounds of two figures to each figure's rounds by subject."""
    return [[[figures[column] for figures in rounds] for rounds in results] for column in (0, 1)]


def compare(rig, haproxy_program):
    rig.start_echo_servers()
    gateway = rig.start_gateway()
    hks5 = rig.accept_hks5()
    relays = gateway, rig.start_haproxy(haproxy_program)
    print(f"Gateway / HAProxy; both legs {AGREED.decode()}; {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}")

    # Memory comes first, while neither process has freed any that it could use again.
    report("Memory for an idle tunnel", *([idle_tunnel_bytes(each)] for each in relays), "KiB", 1 / 1024, at_most=2.5)
    descriptors, resident_bytes = gateway.descriptors(), gateway.resident_bytes()
    setups = alternate(setup_cpu_s, relays, rounds=15, within_s=20)
    report("CPU to set up a tunnel", *setups, "us", 1e6, at_most=0.8)
    count, grown_kib = (len(setups[0]) + 1) * SETUPS_A_ROUND, (gateway.resident_bytes() - resident_bytes) >> 10
    print(f"  the gateway after those {count}: {gateway.descriptors() - descriptors:+} descriptors, {grown_kib:+} KiB")

    tunnels = [(relay, relay.dial()) for relay in relays]
    trips, cpu = columns(alternate(round_trips, [*tunnels, (gateway, hks5)], rounds=100, within_s=15))
    report("Round trip of 200 bytes", trips[0], trips[1], "us", 1e6, at_most=1.5, aim=1.1)
    report("  the relay's CPU for it", cpu[0], cpu[1], "us", 1e6)
    report("HKS3 round trip over HKS5's", trips[0], trips[2], "us", 1e6, at_most=1.2)

    rates, cpu_rates = columns(alternate(bulk_rates, relays, rounds=31, within_s=20))
    report("Bulk rate, each way at once", *rates, "MB/s", 1e-6, at_least=0.5, aim=0.8)
    report("  for a second of the relay's CPU", *cpu_rates, "MB", 1e-6)

    medians, tails = columns(alternate(round_trips_beside_bulk, tunnels, rounds=5, within_s=15))
    report(f"Urgent round trip beside {BULK_TUNNELS} bulk tunnels", *medians, "us", 1e6)
    report("  its 99th percentile", *tails, "us", 1e6)
    print(f"Load at the end: {os.getloadavg()[0]:.1f}")


def main():
    haproxy = shutil.which("haproxy") or shutil.which("haproxy", path="/usr/sbin:/usr/local/sbin")
    if not haproxy or sys.platform != "linux":
        sys.exit("This benchmark needs Linux and HAProxy. On Debian or Ubuntu: sudo apt-get install haproxy")
    _, most_descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_descriptors, most_descriptors))
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder)) as rig:
        compare(rig, haproxy)


if __name__ == "__main__":
    main()
