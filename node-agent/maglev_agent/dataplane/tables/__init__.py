"""The maps that the agent fills for services: frontends, their tables, and the targets on this node."""
