"""The maps that the programs fill as packets come: flows, QUIC keys, and the quotas on them."""
