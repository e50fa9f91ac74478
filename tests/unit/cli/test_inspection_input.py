"""What `explain`, `flows` and `capture` make of their arguments, and what `explain` concludes."""

import sys
from ipaddress import ip_address

import pytest

from maglev.api.backendset import Backend, BackendSet, Port
from maglev.protocol.inspection import BackendName, FlowFilter, Lookup
from maglev_cli.live.explain import choose_frontends, conclude
from maglev_cli.live.options import flow_filter
from maglev_cli.output import CommandError

ONE, TWO = (BackendName(id=number, name=f"web-{number}", node="a") for number in (1, 2))


def backend_set(state="Active", ports=(80,), **fields):
    return BackendSet(
        addresses=["203.0.113.1"],
        ports=[Port(port=port, protocol="TCP", idle_timeout_seconds=1) for port in ports],
        backends=[Backend(id=1, addresses=["10.0.0.1"], ports=[80] * len(ports), state=state)],
        **fields,
    )


@pytest.mark.parametrize(
    ("text", "network", "port"),
    [
        ("192.0.2.7:80", "192.0.2.7/32", 80),
        ("192.0.2.7/24", "192.0.2.0/24", None),
        ("2001:db8::7:80", "2001:db8::7:80/128", None),
        ("[2001:db8::7]:80", "2001:db8::7/128", 80),
    ],
)
def test_the_forms_of_a_client(text, network, port):
    parsed = flow_filter(text, None, None, None)
    assert (str(parsed.clients), parsed.client_port) == (network, port)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (("flows", "web", "--client", "192.0.2.7:65536"), "not a port"),
        (("flows", "web", "--client", ""), "does not appear"),
        (("flows", "web", "--client", "fe80::1%eth0"), "zone"),
        (("flows", "web", "--client", "::1", "--address", "192.0.2.1"), "different IP families"),
        (("capture", "--client", "1) || (1"), "does not appear"),
        (("capture", "--verdict", "lost"), "drop_no_backend"),
        (("capture", "-w", "file", "-o", "json"), "pcapng"),
        (("status", "web", "-A"), "use -n"),
        (("flows", "web", "-A"), "use -n"),
        (("disconnect", "web"), "--pod or --client"),
        (("disconnect", "web", "--client", ""), "does not appear"),
        (("disconnect", "web", "--all", "--pod", "web-0"), "no filter"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_asked(maglev, monkeypatch, tmp_path, arguments, said):
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "absent"))
    monkeypatch.setenv("MAGLEV_PIN_PATH", str(tmp_path))
    result = maglev(*arguments)
    assert result.status == 1 and said in result.err


@pytest.mark.parametrize("content", [None, "", "a: [", "just words", "current-context: gone"])
def test_an_unusable_kubeconfig_is_an_error(maglev, monkeypatch, tmp_path, content):
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "absent"))
    if content is not None:
        (tmp_path / "config").write_text(content)
    result = maglev("status", "--kubeconfig", tmp_path / "config")
    assert result.status == 1 and result.err.startswith("error: ")


def test_capture_without_bcc_says_how_to_get_it(maglev, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "bcc", None)
    result = maglev("capture", "--pin-path", tmp_path)
    assert result.status == 1 and "--target debug" in result.err and "python3-bpfcc" in result.err


@pytest.mark.parametrize(
    ("options", "picks", "backend", "said"),
    [
        ({}, (ONE, ONE), ONE, "Every node"),
        ({}, (ONE, TWO), None, "depends on the node"),
        ({}, (None, None), None, "No node has a backend"),
        ({"state": "Draining"}, (ONE, ONE), None, "no backend is Active"),
        ({"algorithm": "RoundRobin"}, (ONE, ONE), None, "when a flow starts"),
        ({"source_ranges": ["198.51.100.0/24", "::/0"]}, (ONE, ONE), None, "sourceRanges"),
    ],
)
def test_explain_names_a_backend_only_when_it_is_certain(options, picks, backend, said):
    lookups = {node: Lookup(served=True, chosen=pick) for node, pick in zip("ab", picks, strict=True)}
    verdict = conclude(backend_set(**options), ip_address("192.0.2.7"), lookups)
    assert verdict.backend == backend and said in verdict.summary


def test_explain_needs_some_frontends_but_not_too_many():
    many = backend_set(ports=range(1, 30))
    assert [each.port for each in choose_frontends(many, 4, FlowFilter(port=7))] == [7]
    with pytest.raises(CommandError, match="choose with --port"):
        choose_frontends(many, 4, FlowFilter())
    with pytest.raises(CommandError, match="no IPv6 frontend"):
        choose_frontends(many, 6, FlowFilter())
