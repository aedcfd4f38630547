"""Where gateways' tunnels end, and who may open one."""
