"""Starts the real agent by a fork, since its imports would cost more than all the rest of a case."""

import ctypes
import multiprocessing
import signal
import sys
from collections.abc import Mapping
from multiprocessing.process import BaseProcess
from pathlib import Path

from maglev_agent.main import main
from tests.guests.harness.forked_agent import move_into_node
from tests.lab.harness.node import Node

PR_SET_PDEATHSIG = 1


def start_agent(node: Node, kubeconfig: Path) -> BaseProcess:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    environment = node.environment({}) | {"KUBECONFIG": str(kubeconfig)}
    agent = context.Process(target=_run, args=(node.pid, node.log_file, environment))
    agent.start()
    return agent


def _run(pid: int, log: Path, environment: Mapping[str, str]) -> None:
    move_into_node(pid, log, environment)
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    del sys.argv[1:]
    main()
