"""Steering by DNS, as pure functions: who gets which name, and what each client is told."""
