"""Lets any node bring a packet to the node that holds its flow, while tables change and nodes differ."""
