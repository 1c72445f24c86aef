#!/usr/bin/env bash
# Sets up what the tests need and runs them, with real mounts.
#
#   scripts/test.sh              every test and example, posix.sh and workloads.sh
#   scripts/test.sh --quick      the unit tests, a few simulator seeds and one real mount
#   scripts/test.sh ARGUMENT...  only `cargo nextest run ARGUMENT...`
set -euo pipefail
cd "$(dirname "$0")/.."

fail() {
    echo "test.sh: $*" >&2
    exit 1
}

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# Installs the packages that are missing. Each argument is COMMAND-OR-FILE=PACKAGE.
need() {
    local pair wanted missing=()
    for pair in "$@"; do
        wanted=${pair%=*}
        [[ $wanted == /* && -e $wanted ]] || command -v "$wanted" >/dev/null || missing+=("${pair#*=}")
    done
    ((${#missing[@]} > 0)) || return 0
    command -v apt-get >/dev/null || fail "the tests need these packages: ${missing[*]}"
    echo "Installing ${missing[*]}."
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}"
}

set_up_mounting() {
    [[ -c /dev/fuse ]] || as_root modprobe fuse ||
        fail "there is no /dev/fuse; start a container with --device /dev/fuse --cap-add SYS_ADMIN"
    [[ -r /dev/fuse && -w /dev/fuse ]] ||
        fail "this user may not open /dev/fuse; run the tests as root"
    # An init system provides /etc/mtab and the fusectl mount, but a bare container may not. Only
    # mounts made by root work without them.
    if ((EUID != 0)); then
        [[ -e /etc/mtab ]] || as_root ln -s ../proc/self/mounts /etc/mtab
        mountpoint -q /sys/fs/fuse/connections ||
            as_root mount -t fusectl fusectl /sys/fs/fuse/connections
    fi
}

# Unpacks packages into target/FOLDER, unless FILE is there. Installing a server would start it for
# the whole network. The arguments are FOLDER FILE PACKAGE...
unpack() (
    [[ ! -e target/$1/$2 ]] || return 0
    mkdir -p "target/$1"
    cd "target/$1"
    apt-get download -qq "${@:3}"
    for package in *.deb; do dpkg-deb --extract "$package" .; done
)

run_tests() {
    "$nextest" nextest run --locked "$@"
}

command -v cargo >/dev/null || fail "cargo is missing; install Rust from https://rustup.rs"
need cc=build-essential fusermount3=fuse3
nextest=$(command -v cargo-nextest || scripts/cargo-tool.sh cargo-nextest 0.9.132)
set_up_mounting

if [[ ${1-} == --quick ]]; then
    export LRCFS_SIMULATE_SEEDS=0..10 LRCFS_SIMULATE_FULL_SEEDS=0..1 LRCFS_SIMULATE_CROWDED_SEEDS=0..1
    export LRCFS_SIMULATE_REPLICA_SEEDS=0..2
    run_tests --profile quick "${@:2}"
    exit
fi

need unshare=util-linux script=bsdutils fincore=util-linux-extra setfacl=acl setfattr=attr \
    setcap=libcap2-bin bindfs=bindfs /sbin/mkfs.xfs=xfsprogs /sbin/mkfs.ext4=e2fsprogs \
    smbclient=smbclient systemd-escape=systemd openssl=openssl curl=curl rsync=rsync git=git \
    sqlite3=sqlite3 ssh=openssh-client snapraid=snapraid mergerfs=mergerfs \
    /usr/include/sys/acl.h=libacl1-dev /usr/share/doc/libwrap0=libwrap0
scripts/s3.sh >/dev/null
unpack samba usr/sbin/smbd samba samba-vfs-modules
unpack ssh usr/sbin/sshd openssh-server
# After Debian 12, promtool has a package of its own.
unpack prometheus usr/bin/promtool "$(apt-cache pkgnames promtool | grep -x promtool || echo prometheus)"

if (($# > 0)); then
    run_tests "$@"
    exit
fi

run_tests --no-run
export LRCFS_BIN=${LRCFS_BIN:-${CARGO_TARGET_DIR:-target}/debug}

# These scripts mostly wait for a mount, so they run in the background while the tests run.
log=$(mktemp)
trap 'rm -f "$log"' EXIT
(
    examples/four-servers.sh
    scripts/workloads.sh
    scripts/posix.sh
) &>"$log" &
scripts=$!

status=0
run_tests || status=$?
cargo test --locked --quiet --doc || status=$?
for example in examples/*.rs; do
    cargo run --locked --quiet --example "$(basename "$example" .rs)" || status=$?
done
wait "$scripts" || status=$?
cat "$log"
exit "$status"
