#!/usr/bin/env bash
# Builds a Debian package for this machine's architecture, and prints its path. Needs no root.
#
#   scripts/deb.sh [FOLDER]   writes it into FOLDER, by default target/debian
#
# LRCFS_BIN names a folder with lrcfs and lrcfs-admin, to pack in place of a release build.
# DEBFULLNAME and DEBEMAIL name the maintainer. SOURCE_DATE_EPOCH dates the files.
set -euo pipefail
shopt -s inherit_errexit nullglob

project=$(realpath "$(dirname "$0")/..")
target=$(realpath -m "${CARGO_TARGET_DIR:-$project/target}")
maintainer="${DEBFULLNAME:-The lrcfs authors} <${DEBEMAIL:-nobody@lrcfs.invalid}>"

fail() {
    echo "deb.sh: $*" >&2
    exit 1
}

locked_cargo() {
    cargo "$@" --locked --manifest-path "$project/Cargo.toml"
}

# put PATH: writes standard input to PATH in the package, compressed if PATH ends in .gz.
put() {
    mkdir -p "$root/${1%/*}"
    if [[ $1 == *.gz ]]; then gzip -9n; else cat; fi >"$root/$1"
}

add_programs() {
    local program type
    for program in lrcfs lrcfs-admin; do
        install -D "$bin/$program" "$root/usr/bin/$program"
        strip --remove-section=.comment --remove-section=.note "$root/usr/bin/$program"
        "$bin/$program" --generate man | put "usr/share/man/man1/$program.1.gz"
        "$bin/$program" --generate bash | put "usr/share/bash-completion/completions/$program"
        "$bin/$program" --generate zsh | put "usr/share/zsh/vendor-completions/_$program"
        "$bin/$program" --generate fish | put "usr/share/fish/vendor_completions.d/$program.fish"
    done
    mkdir "$root/usr/sbin"
    for type in lrcfs fuse.lrcfs fuseblk.lrcfs; do
        ln -s ../bin/lrcfs "$root/usr/sbin/mount.$type"
    done
    (exec -a mount.lrcfs "$bin/lrcfs" --generate man) | put usr/share/man/man8/mount.lrcfs.8.gz
    install -D -m 644 -t "$root/usr/lib/systemd/system" "$project"/packaging/*.{service,timer}
    install -D -t "$root/usr/lib/systemd/system-generators" "$project/packaging/lrcfs-generator"
    install -t "$root/usr/sbin" "$project/packaging/lrcfs-service"
}

# Prints the licence notices of the crates linked into the programs. Their licences require that the
# notices are distributed with the programs.
crate_notices() {
    local host folders name version licence folder notice
    host=$(rustc -vV | sed -n 's/^host: //p')
    folders=$(locked_cargo metadata --format-version 1 --filter-platform "$host" |
        grep -o '"manifest_path":"[^"]*' | sed 's|.*:"||; s|/Cargo.toml$||')
    locked_cargo tree --edges normal,no-proc-macro --prefix none --format '{p} {l}' |
        sed '1d; s/ (\*)$//' | LC_ALL=C sort -u | while read -r name version licence; do
        printf '==== %s %s: %s\n\n' "$name" "$version" "$licence"
        folder=$(grep -m 1 -e "/$name-${version#v}\$" -e "/$name\$" <<<"$folders")
        for notice in "$folder"/{LICEN[CS]E,COPYING,COPYRIGHT,NOTICE}*; do
            [[ ! -f $notice ]] || printf '%s\n\n' "$(<"$notice")"
        done
    done
}

add_documents() {
    local doc=usr/share/doc/lrcfs
    install -D -m 644 -t "$root/$doc/examples" "$project"/packaging/{example.conf,alerts.yml}
    install -D -m 644 -t "$root/$doc/docs" "$project"/docs/*
    put "$doc/README.md" <"$project/README.md"
    put "$doc/CHANGELOG.md" <"$project/CHANGELOG.md"
    crate_notices | put "$doc/crates.gz"
    {
        cat "$project/packaging/debian/copyright"
        sed -n '/^Permission/,$ { s/^$/./; s/^/ /p }' "$project/LICENSE-MIT"
    } | put "$doc/copyright"
    printf 'lrcfs (%s) unstable; urgency=medium\n\n  * Build of lrcfs %s.\n\n -- %s  %s\n' \
        "$version" "$version" "$maintainer" "$(date -uR -d "@$SOURCE_DATE_EPOCH")" |
        put "$doc/changelog.gz"
}

# Prints the packages of the shared libraries that the programs need. dpkg-shlibdeps runs only
# inside a source package, so this makes an empty one.
library_packages() {
    mkdir "$work/debian"
    touch "$work/debian/control"
    (cd "$work" && dpkg-shlibdeps -O "$root"/usr/bin/*) | sed 's/^shlibs:Depends=//'
}

add_control() {
    local libraries size
    libraries=$(library_packages)
    size=$(du -sk --apparent-size "$root" | cut -f 1)
    # fuse3 has fusermount3 for users, and e2fsprogs has chattr for the units.
    put DEBIAN/control <<END
$(<"$project/packaging/debian/control")
Version: $version
Architecture: $architecture
Maintainer: $maintainer
Installed-Size: $size
Depends: $libraries, e2fsprogs, fuse3
END
    (cd "$root" && find usr -type f -print0 | LC_ALL=C sort -z | xargs -0 md5sum) |
        put DEBIAN/md5sums
    install -t "$root/DEBIAN" "$project"/packaging/debian/{postinst,prerm,postrm}
}

[[ $# -le 1 && ${1:-} != -* ]] || fail "usage: scripts/deb.sh [FOLDER]"
command -v cargo >/dev/null || fail "cargo is missing; install Rust from https://rustup.rs"
command -v dpkg-shlibdeps >/dev/null || fail "dpkg-shlibdeps is missing; install dpkg-dev"
[[ -n ${LRCFS_BIN:-} ]] || locked_cargo build --release --bins
bin=${LRCFS_BIN:-$target/release}
[[ -x $bin/lrcfs && -x $bin/lrcfs-admin ]] ||
    fail "LRCFS_BIN must name a folder with lrcfs and lrcfs-admin"

# Debian writes 1.0.0-rc.1 with a tilde, which sorts it before 1.0.0.
version=$("$bin/lrcfs" --version | sed 's/^lrcfs //; s/-/~/g')
architecture=$(dpkg --print-architecture)
: "${SOURCE_DATE_EPOCH:=$(git -C "$project" log -1 --format=%ct 2>/dev/null || date +%s)}"
export SOURCE_DATE_EPOCH

umask 022
work=$(mktemp -d -t lrcfs-deb-XXXXXX)
trap 'rm -rf "$work"' EXIT
root=$work/lrcfs
mkdir -p "$root/DEBIAN"
add_programs
add_documents
add_control

folder=${1:-$target/debian}
package=$folder/lrcfs_${version}_$architecture.deb
mkdir -p "$folder"
dpkg-deb --root-owner-group --build "$root" "$package" >/dev/null
echo "$package"
