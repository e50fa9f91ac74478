"""Reads a program's settings as it would in a container that has just these variables."""

import os
from unittest import mock


def read_settings(program, variables):
    with mock.patch.dict(os.environ, variables, clear=True):
        return program.from_environment()
