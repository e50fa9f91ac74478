# The tests' backend pods, clients and routers.
FROM docker.io/library/debian:trixie-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends \
        bind9-dnsutils bird2 curl ethtool iproute2 iputils-ping nftables procps python3 tcpdump \
    && rm -rf /var/lib/apt/lists/*
ENV PYTHONUNBUFFERED=1
COPY *.py /toolbox/
CMD ["sleep", "infinity"]
