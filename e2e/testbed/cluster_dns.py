"""CoreDNS from conda-forge, for a cluster that has no DNS. Kubernetes' own tests dial Services by name."""

import shutil
import tempfile
from pathlib import Path

from devtools import tools
from e2e.testbed.cluster import Cluster
from e2e.testbed.waiting import timeout_option

# The kubelets give it to every pod.
_ADDRESS = "10.96.0.10"
_DOCKERFILE = 'FROM scratch\nCOPY coredns Corefile /\nENTRYPOINT ["/coredns"]\n'
_COREFILE = ".:53 {\n  kubernetes cluster.local\n}\n"


def ensure(cluster: Cluster) -> None:
    def kubectl(*arguments: str) -> str:
        return cluster.kubectl("--namespace=kube-system", *arguments)

    if kubectl("get", "service/kube-dns", "--ignore-not-found"):
        return
    with tempfile.TemporaryDirectory() as directory:
        context = Path(directory)
        shutil.copy(tools.conda_environment("coredns") / "bin/coredns", context)
        (context / "Dockerfile").write_text(_DOCKERFILE)
        (context / "Corefile").write_text(_COREFILE)
        cluster.load(image := cluster.engine.build("coredns", context))
    kubectl(
        "create", "clusterrolebinding", "dns", "--clusterrole=view", "--serviceaccount=kube-system:default"
    )
    kubectl("create", "deployment", "kube-dns", f"--image={image}")
    kubectl("expose", "deployment/kube-dns", "--port=53", "--protocol=UDP", f"--cluster-ip={_ADDRESS}")
    kubectl("rollout", "status", "deployment/kube-dns", timeout_option(120))
