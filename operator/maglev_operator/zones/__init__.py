"""Steering by DNS: which zones and names this site serves, its name server, and the status of both."""
