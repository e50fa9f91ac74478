"""`python3 -m maglev_dns.ask URL` prints the name server's reply. `maglev resolve` runs it in the pod."""

import sys
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

if __name__ == "__main__":
    try:
        sys.stdout.buffer.write(build_opener(ProxyHandler({})).open(sys.argv[1], timeout=30).read())
    except HTTPError as error:
        sys.exit(error.read().decode())
    except OSError as error:
        sys.exit(f"the name server does not answer: {error}")
