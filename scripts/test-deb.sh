#!/usr/bin/env bash
# Packs the debug programs, and has dpkg install and purge the package in a scratch folder.
#
# LRCFS_BIN names another folder with lrcfs and lrcfs-admin.
set -euo pipefail
cd "$(dirname "$0")/.."
export LRCFS_BIN=${LRCFS_BIN:-${CARGO_TARGET_DIR:-target}/debug}

scratch=$(mktemp -d -t lrcfs-test-XXXXXX)
trap 'rm -rf "$scratch"' EXIT
trap 'echo "test-deb.sh: line $LINENO failed: $BASH_COMMAND" >&2' ERR
package=$(DPKG_DEB_COMPRESSOR_TYPE=none scripts/deb.sh "$scratch")
[[ $(dpkg-deb --field "$package" Depends) == libc6*fuse3 ]]

root=$scratch/root
mkdir -p "$root"/var/lib/dpkg/{info,updates}
touch "$root/var/lib/dpkg/status"
# Runs dpkg on the scratch root. --path-include overrides the filters with which small container
# images leave out manual pages.
scratch_dpkg() {
    PATH=$PATH:/usr/sbin:/sbin dpkg --path-include='*' --root="$root" --log=/dev/null \
        --force-not-root --force-script-chrootless --force-depends "$@" >"$scratch/log" 2>&1 ||
        { cat "$scratch/log" >&2 && false; }
}
scratch_dpkg --install "$package"

cd "$root/usr"
for program in lrcfs lrcfs-admin; do
    [[ $(readelf --sections "bin/$program") != *.symtab* ]]
    [[ $(zcat "share/man/man1/$program.1.gz") == *".TH ${program^^} 1 "* ]]
    grep -q "^ *complete .* $program\$" "share/bash-completion/completions/$program"
    grep -qx "#compdef $program" "share/zsh/vendor-completions/_$program"
    grep -q "^complete -c $program " "share/fish/vendor_completions.d/$program.fish"
done
[[ $(zcat share/man/man8/mount.lrcfs.8.gz) == *".TH MOUNT.LRCFS 8 "* ]]
[[ $(zcat share/doc/lrcfs/crates.gz) == *"==== fuser "*Copyright* ]]
grep -q '^ Permission is hereby granted' share/doc/lrcfs/copyright
ls lib/systemd/system/lrcfs{,-guard,-shutdown}@.service lib/systemd/system/lrcfs-{scrub,replicate}@.{service,timer} >/dev/null
[[ -x lib/systemd/system-generators/lrcfs-generator && -x sbin/lrcfs-service ]]

# A purge must remove the package's files and the links to its units, but none of the user's files.
cd "$root"
wants=etc/systemd/system/multi-user.target.wants
install -D usr/share/doc/lrcfs/examples/example.conf etc/lrcfs/files.conf
usr/bin/lrcfs-admin init store >/dev/null
for type in lrcfs fuse.lrcfs fuseblk.lrcfs; do
    "usr/sbin/mount.$type" store etc -f -s -n -o ro
done
mkdir -p "$wants"
ln -s /etc/systemd/system/lrcfs@.service "$wants/lrcfs@own.service"
before=$(find etc store -printf '%p %s\n' | sort)
ln -s /usr/lib/systemd/system/lrcfs@.service "$wants/lrcfs@files.service"
scratch_dpkg --purge lrcfs
[[ ! -e usr && $(find etc store -printf '%p %s\n' | sort) == "$before" ]]
echo "The Debian package installs and purges (in $SECONDS s)."
