"""Every program reads its settings from the environment in the same way."""

from pathlib import Path

import pytest

from maglev_agent.settings import AgentSettings
from maglev_agent.speaker.settings import SpeakerSettings
from maglev_dns.settings import NameServerSettings
from maglev_kube.settings import SettingsError
from maglev_operator.settings import OperatorSettings
from tests.environment import read_settings

PROGRAMS = [AgentSettings, SpeakerSettings, OperatorSettings, NameServerSettings]


def read(program, **variables):
    return read_settings(program, {"MAGLEV_NODE_NAME": "a", "MAGLEV_SITE": "fra", **variables})


def test_variables_are_read_as_their_fields_types():
    settings = read(
        AgentSettings,
        MAGLEV_INTERFACES="eth0, bond0.7",
        MAGLEV_HAND_OFF="false",
        MAGLEV_AGENT_PORT="1",
        MAGLEV_PIN_PATH="/pins",
        MAGLEV_LOG_LEVEL="DEBUG",
    )
    assert (settings.interfaces, settings.hand_off) == (("eth0", "bond0.7"), False)
    assert (settings.agent_port, settings.pin_path, settings.log_level) == (1, Path("/pins"), "debug")


@pytest.mark.parametrize("program", PROGRAMS)
def test_empty_variables_and_those_of_a_service_named_maglev_are_ignored(program):
    ignored = {"MAGLEV_KEYS_SECRET": "", "MAGLEV_NAMESPACE": "", "MAGLEV_PORT": "tcp://10.96.0.9:80"}
    assert read(program, **ignored) == read(program)


@pytest.mark.parametrize(
    ("program", "faulty"),
    [
        (AgentSettings, {"NODE_NAME": "", "XDP_MODE": "fast", "TCP_FLOWS": "1e+06", "AGENT_PORT": "0"}),
        (SpeakerSettings, {"BGP_LISTEN_PORT": "bgp", "LOG_FORMAT": "xml"}),
        (OperatorSettings, {"AGENT_PORT": "70000", "LOG_LEVEL": "loud"}),
        (NameServerSettings, {"SITE": "Frankfurt am Main", "LINGER_SECONDS": "5s"}),
    ],
)
def test_every_faulty_variable_is_named(program, faulty):
    with pytest.raises(SettingsError) as refusal:
        read(program, **{f"MAGLEV_{name}": value for name, value in faulty.items()})
    assert [name for name in faulty if f"MAGLEV_{name}: " not in str(refusal.value)] == []


@pytest.mark.parametrize("program", PROGRAMS)
def test_every_setting_is_documented(program):
    assert [name for name, field in program.model_fields.items() if not field.description] == []
