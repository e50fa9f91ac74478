"""The packets that XDP gives to the agent: fragments that are out of order, and those that earn a reset."""
