"""Reading pages and metrics without a browser."""

import html
import re

from prometheus_client.parser import text_string_to_metric_families


def words(page):
    """A page's text on one line."""
    text = re.sub(r"</?(b|bdi)>", "", page.text)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", text)).split())


def hidden_fields(page):
    found = re.findall(r'<input type="hidden" name="(\w+)" value="([^"]*)">', page.text)
    return {name: html.unescape(value) for name, value in found}


async def gauges(http, group="all sites"):
    families = text_string_to_metric_families((await http.get("/metrics")).text)
    samples = [each for family in families for each in family.samples if each.labels.get("group") == group]
    return {each.name.removeprefix("smgwkit_aemp_"): each.value for each in samples}
