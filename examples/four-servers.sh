#!/usr/bin/env bash
# Starts four S3 servers on loopback, mounts an encrypted store across them, and kills one.
#
# LRCFS_BIN names a folder with the two programs; without it they are taken from the PATH. The
# servers listen on PORT, which defaults to 19000, and the three ports after it.
set -euo pipefail
serve=$(realpath "$(dirname "$0")/../scripts/s3.sh")
[[ -z ${LRCFS_BIN:-} ]] || PATH=$(realpath "$LRCFS_BIN"):$PATH
export AWS_ACCESS_KEY_ID=example AWS_SECRET_ACCESS_KEY=example-secret
first=${PORT:-19000}
servers=()

clean_up() {
    timeout 60 lrcfs-admin unmount store >/dev/null 2>&1 || fusermount3 -quz mnt || true
    kill -KILL "${servers[@]}" 2>/dev/null || true
    wait 2>/dev/null
    cd /
    rm -rf --one-file-system "$scratch"
}

# within SECONDS COMMAND...: tries until it succeeds.
within() {
    local deadline=$((SECONDS + $1))
    until "${@:2}" &>/dev/null; do
        ((SECONDS < deadline)) || "${@:2}"
        sleep 0.2
    done
}

start() {
    mkdir -p "server$1/shards"
    "$serve" "$scratch/server$1" $((first + $1)) &>"server$1.log" &
    servers[$1]=$!
}

"$serve" >/dev/null
scratch=$(mktemp -d)
cd "$scratch"
trap clean_up EXIT

echo "== Twelve shards, three at each server"
disks=()
for server in 0 1 2 3; do
    start $server
    for prefix in a b c; do
        disks+=(--disk "s3://shards/$prefix?endpoint=http://127.0.0.1:$((first + server))&size=1GiB")
    done
done
(umask 077 && head -c 32 /dev/urandom | base64 >key)
within 60 lrcfs-admin init store --encrypt --key-file key "${disks[@]}"
mkdir mnt
lrcfs -o key_file=key store mnt
head -c 20M /dev/urandom >original
timeout 60 cp original mnt/before
timeout 60 sync mnt/before

echo "== One server dies. The store is read and written without it"
kill -KILL "${servers[1]}"
wait "${servers[1]}" 2>/dev/null || true
timeout 60 cp original mnt/meanwhile
lrcfs-admin unmount store
lrcfs -o key_file=key store mnt
timeout 60 cmp original mnt/before
timeout 60 cmp original mnt/meanwhile
lrcfs-admin status store || (($? == 3))

echo "== It returns, and catches up"
start 1
within 60 lrcfs-admin status store
lrcfs-admin status store
