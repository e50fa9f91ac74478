# One image for the operator, the agent, the BGP speaker and the name server. It builds for amd64 and arm64.
#   docker build -t maglev .
#   docker build -t maglev-debug --target debug .

FROM docker.io/library/debian:trixie-slim AS base
RUN apt-get update \
    && apt-get install --yes --no-install-recommends bird2 gdnsd libbpf1 mount nftables passwd python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 65532 --user-group --shell /usr/sbin/nologin maglev \
    && python3 -m venv /opt/maglev
ENV PATH=/opt/maglev/bin:/usr/sbin:/usr/bin PYTHONUNBUFFERED=1
# NumPy would start a thread for each of the node's cores, for linear algebra that is never used.
ENV OPENBLAS_NUM_THREADS=1

FROM base AS package
COPY requirements/build.txt /
RUN pip install --no-cache-dir --quiet --require-hashes --requirement /build.txt
COPY . /source
RUN pip install --no-cache-dir --no-build-isolation --no-deps --root /package /source

FROM base AS runtime
COPY requirements/runtime.txt /opt/maglev/requirements.txt
RUN pip install --no-cache-dir --quiet --require-hashes --requirement /opt/maglev/requirements.txt
COPY --from=package /package/opt/maglev /opt/maglev

# For `kubectl debug`: adds bcc, which `maglev capture` compiles its filter with.
FROM runtime AS debug
RUN apt-get update \
    && apt-get install --yes --no-install-recommends iproute2 python3-bpfcc \
    && rm -rf /var/lib/apt/lists/*

FROM runtime
LABEL org.opencontainers.image.title=maglev
USER 65532:65532
CMD ["maglev", "--help"]
