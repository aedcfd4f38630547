from datetime import timedelta

from smgwkit.aemp import Aemp
from smgwkit.aemp.fleet.config import SiteConfig
from smgwkit.aemp.front.roster import edit_sites
from smgwkit.aemp.sites.tunnel_keeper import TunnelKeeper
from smgwkit.base.errors import LinkError
from support.wiring import START


async def test_tunnels_are_asked_for_until_granted_renewed_early_and_replaced_when_lost(estate, clock, tmp_path):
    asked_s, clients = [], []

    async def request(gateway_id):
        assert gateway_id == "EKIT1000000000"
        asked_s.append((clock.now() - START).total_seconds())
        if len(asked_s) <= 2:
            raise LinkError("the gateway does not wake")
        clients.append(await estate.connect(aemp.address, "a", clock, keepalive_s=0))
        return clock.now() + timedelta(hours=48)

    sites = estate.sites | {"a": estate.sites["a"] | {"hks4": True}}
    async with Aemp(estate.config(tmp_path, sites=sites, front={"sweep_seconds": "1d"}), clock) as aemp:
        await aemp.add(TunnelKeeper(request, 1800, aemp.roster, aemp.fleet, aemp.exchange, clock))
        await clock.advance(10)
        assert not await clock.advance(49 * 3600 - 10, until=lambda: not aemp.site("a").connected)
        clients[-1].session.close()
        await clock.advance(600)
        assert asked_s == [0, 2, 6, 6 + 47.5 * 3600, 49 * 3600 + 2]
        assert aemp.site("a").connected


async def test_a_site_that_is_removed_and_enrolled_again_gets_a_new_tunnel(estate, clock, tmp_path):
    clients = []

    async def request(_gateway_id):
        clients.append(await estate.connect(aemp.address, "a", clock, keepalive_s=0))
        return clock.now() + timedelta(hours=48)

    site = SiteConfig.model_validate(estate.sites["a"] | {"hks4": True})
    config = estate.config(tmp_path / "state", sites={}, sites_file=tmp_path / "sites.yaml")
    edit_sites(config, "a", site)
    async with Aemp(config, clock) as aemp:
        await aemp.add(TunnelKeeper(request, 1800, aemp.roster, aemp.fleet, aemp.exchange, clock))
        for entry in (None, site):
            await clock.advance(300)
            edit_sites(config, "a", entry)
        await clock.advance(10)
        assert (len(clients), aemp.site("a").connected) == (2, True)
