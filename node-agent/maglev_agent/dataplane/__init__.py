"""Loads the BPF programs, and reads and writes their maps."""
