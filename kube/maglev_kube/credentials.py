"""Where credentials come from, other than a plug-in."""

import time
from pathlib import Path
from typing import Any

from kubernetes.client.configuration import Configuration

from maglev_kube.connection import Credentials, NoCredentialsError


def from_client(configuration: Configuration) -> Credentials:
    """The `kubernetes` client renews its token when it is asked, so it is asked again soon."""
    settings: dict[str, Any] = dict(configuration.auth_settings())
    values = (setting["value"] for setting in settings.values())
    return Credentials(next(filter(None, values), ""), expiry=time.time())


def from_token_file(path: str, otherwise: str | None) -> Credentials:
    """Such a token is often rotated. kubectl too reads it again each minute."""
    try:
        token = Path(path).read_text().strip()
    except OSError as error:
        if not otherwise:
            raise NoCredentialsError(f"cannot read the kubeconfig's tokenFile: {error}") from error
        token = otherwise
    return Credentials(f"Bearer {token}", expiry=time.time() + 60)
