#!/bin/bash
# Process 1 of the private engine's namespaces: private_engine.sh DIRECTORY CGROUP_HIERARCHY...
set -euo pipefail
directory=$1
shift

ip link set lo up
# dockerd and containerd write to both.
mount -t tmpfs tmpfs /run
mount -t tmpfs tmpfs /opt

# Mounted anew, sysfs shows this network namespace, and each hierarchy starts at the engine's cgroup.
umount --recursive /sys/fs/cgroup
mount -t sysfs sysfs /sys
mount -t tmpfs tmpfs /sys/fs/cgroup
for hierarchy in "$@"; do
    case $hierarchy in
        unified) options=(-t cgroup2) ;;
        name=*) options=(-t cgroup -o "none,$hierarchy") ;;
        *) options=(-t cgroup -o "$hierarchy") ;;
    esac
    mount --mkdir "${options[@]}" cgroup "/sys/fs/cgroup/${hierarchy#name=}"
done

# dockerd raises some limits of the whole machine if it can.
for tree in fs kernel vm; do
    mount --bind --read-only "/proc/sys/$tree" "/proc/sys/$tree"
done

# There is no way out of here, so name look-ups should fail at once.
echo "nameserver 127.0.0.1" > /run/resolv.conf
mount --bind /run/resolv.conf /etc/resolv.conf

# If dockerd started containerd, it would give up on it after a few seconds.
echo 'version = 2
disabled_plugins = ["io.containerd.grpc.v1.cri"]' > /run/containerd.toml
containerd --config /run/containerd.toml --root "$directory/containerd" &
until ctr version &> /dev/null; do
    kill -0 $!
    sleep 0.1
done

# Not exec: process 1 has to reap orphans, and bash does.
dockerd --config-file "$directory/daemon.json" &
wait -n
