"""`python3 -m maglev_dns.ask URL` prints the name server's reply. `maglev resolve` runs it in the pod."""

import os
import sys
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

from maglev_kube.endpoints import TOKEN_FILE, token_headers

if __name__ == "__main__":
    token_file = Path(os.environ.get("MAGLEV_METRICS_TOKEN_FILE", TOKEN_FILE))
    request = Request(sys.argv[1], headers=token_headers(token_file))
    try:
        sys.stdout.buffer.write(build_opener(ProxyHandler({})).open(request, timeout=30).read())
    except HTTPError as error:
        sys.exit(error.read().decode())
    except OSError as error:
        sys.exit(f"the name server does not answer: {error}")
