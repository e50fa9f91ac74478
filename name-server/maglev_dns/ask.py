"""`python3 -m maglev_dns.ask URL` prints the name server's reply. `maglev resolve` runs it in the pod."""

import sys
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

from maglev_kube.endpoints import token_headers
from maglev_kube.settings import Settings

if __name__ == "__main__":
    request = Request(sys.argv[1], headers=token_headers(Settings().metrics_token_file))
    try:
        sys.stdout.buffer.write(build_opener(ProxyHandler({})).open(request, timeout=30).read())
    except HTTPError as error:
        sys.exit(error.read().decode())
    except OSError as error:
        sys.exit(f"the name server does not answer: {error}")
