"""A blocking client of the API server, for the test's own side."""

import http.client
import json
import re
import ssl
import threading
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from maglev_kube.resources import Object, Resource


class Refusal(Exception):
    def __init__(self, status: int, text: str) -> None:
        super().__init__(f"{status}: {text}")
        self.status = status


def resource_of(api_version: str, kind: str) -> Resource:
    group, _, version = api_version.rpartition("/")
    return Resource(group, version, re.sub("ys$", "ies", f"{kind.lower()}s"), kind)


class Client:
    def __init__(self, url: str, token: str, certificate: Path) -> None:
        self._host = urlsplit(url).netloc
        self._token = token
        self._certificate = certificate
        self._local = threading.local()

    def text(self, path: str, method: str = "GET", body: object = None) -> str:
        content_type = "application/merge-patch+json" if method == "PATCH" else "application/json"
        headers = {"Authorization": f"Bearer {self._token}", "Content-Type": content_type}
        data = None if body is None else json.dumps(body)
        is_kept = hasattr(self._local, "connection")
        if not is_kept:
            tls = ssl.create_default_context(cafile=self._certificate)
            self._local.connection = http.client.HTTPSConnection(self._host, context=tls, timeout=60)
        try:
            self._local.connection.request(method, path, data, headers)
            response = self._local.connection.getresponse()
            text: str = response.read().decode()
        except OSError:
            self._local.connection.close()
            del self._local.connection
            if not is_kept:
                raise
            return self.text(path, method, body)
        if response.status >= 400:
            raise Refusal(response.status, text)
        return text

    def get(self, resource: Resource, namespace: str | None, name: str) -> Object | None:
        try:
            return self._call("GET", resource.path(namespace, name))
        except Refusal as refusal:
            if refusal.status == 404:
                return None
            raise

    def list(self, resource: Resource, namespace: str | None = None) -> list[Object]:
        return list(self._call("GET", resource.path(namespace))["items"])

    def create(self, resource: Resource, obj: Object) -> Object:
        whole = {"apiVersion": resource.api_version, "kind": resource.kind} | obj
        return self._call("POST", resource.path(obj["metadata"].get("namespace")), whole)

    def create_unless_there(self, resource: Resource, obj: Object) -> None:
        try:
            self.create(resource, obj)
        except Refusal as refusal:
            if refusal.status != 409:
                raise

    def create_any(self, obj: Object) -> Object:
        return self.create(resource_of(obj["apiVersion"], obj["kind"]), obj)

    def patch(self, resource: Resource, namespace: str | None, name: str, **fields: Any) -> Object:
        subresource = "status" if "status" in fields else ""
        return self._call("PATCH", resource.path(namespace, name, subresource), fields)

    def delete(self, resource: Resource, namespace: str | None, name: str) -> None:
        self._call("DELETE", resource.path(namespace, name), {"gracePeriodSeconds": 0})

    def _call(self, method: str, path: str, body: object = None) -> Object:
        answer: Object = json.loads(self.text(path, method, body))
        return answer
