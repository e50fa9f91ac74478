"""Finds the cluster and the user by kubectl's rules.

The `kubernetes` client does the work. Where it would act otherwise than kubectl, it is given less to decide.
"""

import base64
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

import yaml
from kubernetes import config
from kubernetes.client.configuration import Configuration

from maglev_kube.connection import Access, Credentials, NoCredentialsError
from maglev_kube.credentials import from_client, from_token_file
from maglev_kube.plugin import from_plugin

Entry = dict[str, Any]

_client: Any = config  # It has no annotations.
_POD_NAMESPACE = Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")
_PATHS = ("certificate-authority", "client-certificate", "client-key", "tokenFile")
_STATIC_CREDENTIALS = {"token", "username", "auth-provider", "client-certificate", "client-certificate-data"}


def load_access(file: str | None = None, context: str | None = None) -> Access:
    """From that file, else KUBECONFIG's, else ~/.kube/config. With no context there, the pod's account."""
    try:
        merger = _merge(file)
        currents = (each.get("current-context") for each in merger.config_files.values())
        if context := context or next(filter(None, currents), None):
            return _from_context(merger, context)
        if not _is_in_pod():
            raise NoCredentialsError("cannot find the cluster: no kubeconfig has a current context")
        configuration = Configuration()
        _client.load_incluster_config(configuration)
        return Access(configuration, partial(from_client, configuration), _default_namespace())
    except _client.ConfigException as error:
        raise NoCredentialsError(f"cannot find the cluster: {error}") from error
    except OSError as error:
        raise NoCredentialsError(f"cannot use the kubeconfig: {error}") from error
    except (yaml.YAMLError, TypeError, AttributeError, KeyError, ValueError):
        # The error's own text may quote the file, which holds credentials.
        raise NoCredentialsError("the kubeconfig is malformed: `kubectl config view` says where") from None


def _merge(file: str | None) -> Any:
    listed = (os.environ.get("KUBECONFIG") or "~/.kube/config").split(os.pathsep)
    merger = _client.kube_config.KubeConfigMerger("")
    for path in [file] if file else filter(os.path.exists, map(os.path.expanduser, listed)):
        # It raises this for an empty file.
        with suppress(_client.ConfigException):
            merger.load_config(path)
    return merger


def _from_context(merger: Any, name: str) -> Access:
    context, _ = _entry(merger, "context", name)
    cluster, _ = _entry(merger, "cluster", context["cluster"])
    user, user_file = _entry(merger, "user", context["user"]) if "user" in context else ({}, "")
    impersonation = tuple(_impersonation(user))
    if "://" not in cluster["server"]:
        cluster["server"] = f"http://{cluster['server']}"
    if cluster["server"].startswith("https://"):
        _check(cluster, user)
    else:
        # Anyone on the way could read the credentials.
        user = {}

    chosen = {
        "contexts": [{"name": name, "context": {"cluster": name, "user": name}}],
        "clusters": [{"name": name, "cluster": cluster}],
        "users": [{"name": name, "user": {key: user[key] for key in user.keys() - {"exec", "tokenFile"}}}],
    }
    configuration = Configuration()
    # It saves the tokens of an OIDC provider when it has renewed them.
    save = partial(merger.save_config, user_file)
    _client.kube_config.KubeConfigLoader(chosen, name, config_persister=save).load_and_set(configuration)
    return Access(
        configuration,
        _source_of_credentials(configuration, cluster, user),
        context.get("namespace") or _default_namespace(),
        impersonation,
        cluster.get("proxy-url"),
    )


def _entry(merger: Any, kind: str, name: str) -> tuple[Entry, str]:
    """Its fields that are set, and its file. A path in it counts from that file, and is made absolute."""
    node = merger.config and merger.config[f"{kind}s"].get_with_name(name, safe=True)
    if not node:
        raise NoCredentialsError(f"the kubeconfig has no {kind} {name!r}")
    entry, directory = _without_blanks(node.value.get(kind) or {}), Path(node.path).absolute().parent
    entry |= {key: str(directory / entry[key]) for key in _PATHS if key in entry}
    if "exec" in entry:
        plugin = entry["exec"] = _without_blanks(entry["exec"])
        if os.sep in plugin["command"]:
            plugin["command"] = str(directory / plugin["command"])
    return entry, node.path


def _without_blanks(entry: Entry) -> Entry:
    return {key: value for key, value in entry.items() if value}


def _check(cluster: Entry, user: Entry) -> None:
    """The client would go on with less than the file asks for: as nobody, or trusting any server."""

    def has(entry: Entry, key: str) -> bool:
        return key in entry or f"{key}-data" in entry

    if has(cluster, "certificate-authority") and "insecure-skip-tls-verify" in cluster:
        fault = "cluster has both a certificate-authority and insecure-skip-tls-verify: remove one"
    elif has(user, "client-certificate") and not has(user, "client-key"):
        fault = "user has a client-certificate, but no client-key"
    elif "auth-provider" in user and (provider := user["auth-provider"]["name"]) != "oidc":
        fault = f"auth-provider {provider} is no longer part of Kubernetes: use its exec plug-in"
    elif not user.keys() & {"exec", "tokenFile", *_STATIC_CREDENTIALS}:
        fault = "user has no credentials"
    else:
        return
    raise NoCredentialsError(f"the kubeconfig's {fault}")


def _source_of_credentials(
    configuration: Configuration, cluster: Entry, user: Entry
) -> Callable[[], Credentials]:
    if "tokenFile" in user:
        return partial(from_token_file, user["tokenFile"], user.get("token"))
    if "exec" in user and not user.keys() & _STATIC_CREDENTIALS:
        return partial(from_plugin, user["exec"], _for_plugin(cluster, configuration.ssl_ca_cert))
    return partial(from_client, configuration)


def _for_plugin(cluster: Entry, authority: str | None) -> Entry:
    told = {key: cluster[key] for key in cluster.keys() - {"certificate-authority", "extensions"}}
    if authority:
        told["certificate-authority-data"] = base64.b64encode(Path(authority).read_bytes()).decode()
    extensions = {each["name"]: each.get("extension") for each in cluster.get("extensions", ())}
    return told | {"config": extensions.get("client.authentication.k8s.io/exec")}


def _impersonation(user: Entry) -> Iterator[tuple[str, str]]:
    if "as" in user:
        yield "Impersonate-User", user["as"]
    elif user.keys() & {"as-uid", "as-groups", "as-user-extra"}:
        raise NoCredentialsError("the kubeconfig's as-uid, as-groups and as-user-extra need `as`")
    if "as-uid" in user:
        yield "Impersonate-Uid", user["as-uid"]
    yield from (("Impersonate-Group", group) for group in user.get("as-groups", ()))
    for key, values in user.get("as-user-extra", {}).items():
        yield from ((f"Impersonate-Extra-{quote(key, safe='')}", value) for value in values)


def _is_in_pod() -> bool:
    return bool(os.environ.get("KUBERNETES_SERVICE_HOST"))


def _default_namespace() -> str:
    if not (_is_in_pod() and _POD_NAMESPACE.exists()):
        return "default"
    return os.environ.get("POD_NAMESPACE") or _POD_NAMESPACE.read_text().strip()
