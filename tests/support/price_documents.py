"""Small documents in the providers' formats. Prices are in EUR/MWh, hour by hour from midnight."""

import json
from datetime import UTC, datetime, timedelta

MIDNIGHT = datetime(2025, 5, 10, 22, tzinfo=UTC)


def _hour(count):
    return MIDNIGHT + timedelta(hours=count)


def awattar(prices):
    data = [
        {
            "start_timestamp": int(_hour(index).timestamp() * 1000),
            "end_timestamp": int(_hour(index + 1).timestamp() * 1000),
            "marketprice": price,
            "unit": "Eur/MWh",
        }
        for index, price in enumerate(prices)
    ]
    return json.dumps({"object": "list", "data": data})


def energy_charts(prices):
    times = [int(_hour(index).timestamp()) for index in range(len(prices))]
    return json.dumps({"unix_seconds": times, "price": prices, "unit": "EUR / MWh"})


def tibber(prices):
    entries = [{"startsAt": _hour(index).isoformat(), "total": price / 1000} for index, price in enumerate(prices)]
    info = {"tomorrow": entries[1:], "today": entries[:1]}
    homes = [{"currentSubscription": None}, {"currentSubscription": {"priceInfo": info}}]
    return json.dumps({"data": {"viewer": {"homes": homes}}})


def a44_series(points, *, start_h=0, hours=2, minutes=60, sequence=None, curve="A03"):
    tag = "classificationSequence_AttributeInstanceComponent.position"
    return (
        "<TimeSeries><in_Domain.mRID>10Y1001A1001A82H</in_Domain.mRID><currency_Unit.name>EUR</currency_Unit.name>"
        + (f"<{tag}>{sequence}</{tag}>" if sequence else "")
        + f"<curveType>{curve}</curveType><Period><timeInterval><start>{_hour(start_h):%Y-%m-%dT%H:%MZ}</start>"
        + f"<end>{_hour(start_h + hours):%Y-%m-%dT%H:%MZ}</end></timeInterval><resolution>PT{minutes}M</resolution>"
        + "".join(f"<Point><position>{n}</position><price.amount>{p}</price.amount></Point>" for n, p in points.items())
        + "</Period></TimeSeries>"
    )


def a44(*series):
    return (
        '<?xml version="1.0" encoding="utf-8"?>'
        '<Publication_MarketDocument xmlns="urn:iec62325.351:tc57wg16:451-3:publicationdocument:7:3">'
        f"<type>A44</type>{''.join(series)}</Publication_MarketDocument>"
    )


def acknowledgement(reason):
    return (
        '<Acknowledgement_MarketDocument xmlns="urn:iec62325.351:tc57wg16:451-1:acknowledgementdocument:7:0">'
        f"<Reason><code>999</code><text>{reason}</text></Reason></Acknowledgement_MarketDocument>"
    )
