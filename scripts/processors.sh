#!/usr/bin/env bash
# Tests lrcfs on emulated processors: 64-bit ARM, and x86-64 without AVX. It runs the unit tests of
# the kernels, the checksums and the cipher, and extracts two sample stores with disks missing. It
# measures no speed, because emulated timings mean nothing.
#
# It needs Debian on x86-64, and installs qemu-user and the cross compiler if they are missing. For
# ARM it uses the oldest Rust that Cargo.toml allows, from micromamba or else from rustup.
set -euo pipefail
cd "$(dirname "$0")/.."
folder=$(realpath -m "${CARGO_TARGET_DIR:-target}/processors")
arm=aarch64-unknown-linux-gnu
oldest_rust=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
export CARGO_PROFILE_DEV_DEBUG=0

if ! command -v qemu-aarch64 >/dev/null || ! command -v aarch64-linux-gnu-gcc >/dev/null; then
    as_root=()
    ((EUID == 0)) || as_root=(sudo)
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq \
        --no-install-recommends qemu-user gcc-aarch64-linux-gnu libc6-dev-arm64-cross
fi
if command -v micromamba >/dev/null; then
    rust=$folder/rust-$oldest_rust
    [[ -x $rust/bin/cargo ]] || micromamba create -q -y -p "$rust" -c conda-forge \
        "rust=$oldest_rust" "rust-std-$arm=$oldest_rust"
    arm_cargo=(env PATH="$rust/bin:$PATH" cargo)
else
    rustup toolchain install --profile minimal --target "$arm" "$oldest_rust"
    arm_cargo=(rustup run "$oldest_rust" cargo)
fi

scratch=$(mktemp -d -t lrcfs-test-XXXXXX)
trap 'rm -rf "$scratch"' EXIT
(umask 077 && printf sample >"$scratch/key")
export LRCFS_KEY_FILE=$scratch/key

# digest_of_extracted SAMPLE ADMIN...: extracts the sample store with the command ADMIN, and prints
# a digest of the names and contents of its files. The samples' buckets are left out, as are three
# disks of the plain sample, so that the data has to be decoded.
digest_of_extracted() (
    cd "$(mktemp -d -p "$scratch")"
    tar -xzf "$OLDPWD/tests/samples/$1.tar.gz" --no-same-owner
    sed -i 's|"s3://shards/\([0-9]*\).*"|"absent-\1"|' store/lrcfs.toml
    [[ $1 != v1 ]] || rm -r store/shard-{00,01,06}
    "${@:2}" extract store out >&2 || (($? == 3))
    [[ -n $(find out -type f -size +100k) ]]
    tar -c --format=gnu --sparse --sort=name --mtime=@0 -C out . | sha256sum
)

# compare_extractions ADMIN...: fails unless the command ADMIN extracts what the native build does.
compare_extractions() {
    local sample found wanted
    for sample in v1 features; do
        wanted=$(digest_of_extracted "$sample" "$native_admin")
        found=$(digest_of_extracted "$sample" "$@")
        [[ $found == "$wanted" ]] || {
            echo "processors.sh: $1 extracted the sample $sample wrongly" >&2
            exit 1
        }
    done
}

shopt -s inherit_errexit
unit_tests=(test --locked --lib -- gf:: format:: crypt:: coding:: disk::direct::)
cargo build --locked --bin lrcfs-admin
native_admin=$(realpath "${CARGO_TARGET_DIR:-target}/debug/lrcfs-admin")

echo "== x86-64 without AVX or AES-NI"
old_x86=(qemu-x86_64 -cpu Nehalem)
CARGO_TARGET_X86_64_UNKNOWN_LINUX_GNU_RUNNER="${old_x86[*]}" cargo "${unit_tests[@]}"
compare_extractions "${old_x86[@]}" "$native_admin"
"${old_x86[@]}" "$native_admin" init "$scratch/slow" --encrypt >"$scratch/report" 2>&1
grep 'cannot use AES instructions' "$scratch/report"

echo "== x86-64 with AES-NI but no AVX, built with the feature aes-without-avx"
RUSTFLAGS="-C target-feature=+aes" cargo build --locked --bin lrcfs-admin \
    --target-dir "$folder/aes" --features aes-without-avx
compare_extractions qemu-x86_64 -cpu Westmere "$folder/aes/debug/lrcfs-admin"

echo "== ARM, built with Rust $oldest_rust"
emulated_arm=(qemu-aarch64 -L /usr/aarch64-linux-gnu)
export CARGO_TARGET_DIR=$folder CARGO_BUILD_TARGET=$arm
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER="${emulated_arm[*]}"
"${arm_cargo[@]}" build --locked --bins
"${arm_cargo[@]}" "${unit_tests[@]}"
compare_extractions "${emulated_arm[@]}" "$folder/$arm/debug/lrcfs-admin"
# A Raspberry Pi 5 has pages of 16 KiB, and some servers have 64 KiB.
compare_extractions "${emulated_arm[@]}" -p 65536 "$folder/$arm/debug/lrcfs-admin"
echo "All passed."
