"""Takes off a node all that outlives the agent."""

import logging

from maglev_agent.dataplane.pinned import pins
from maglev_agent.host import last_resort
from maglev_agent.host.firewall import Firewall
from maglev_agent.settings import AgentSettings
from maglev_agent.speaker.exchange import Exchange

log = logging.getLogger(__name__)


async def uninstall(settings: AgentSettings) -> None:
    """No agent may be running: it would hold the programs attached, and put the rest back."""
    Exchange(settings.state_path).clear()
    pins.remove_all(settings.pin_path)
    await Firewall().remove()
    await last_resort.route_by({})
    log.info("removed the data plane, its pins in %s and the nftables table", settings.pin_path)
