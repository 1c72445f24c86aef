"""Tests lrcfs's guarantees to programs, on Debian's older kernel and with little memory."""

from .machine import MEMORY_MB
from .server import DROP_CACHES, Server, expect


def probe(server: Server, name: str) -> str:
    return server.run(f"cd /srv/files; python3 /opt/inside/programs.py {name}", timeout=400)


def move_into_a_full_store(server: Server) -> None:
    server.run(
        """for disk in a b c; do mount --mkdir -t tmpfs -o size=24M tmpfs /mnt/$disk; done
        lrcfs-admin init /srv/small --disk /mnt/a /mnt/b /mnt/c
        mkdir /srv/full; lrcfs /srv/small /srv/full
        head -c 50M /dev/urandom >/var/film"""
    )
    status, complaint = server.attempt("mv /var/film /srv/full")
    expect(status and "No space left" in complaint, f"mv exits {status}: {complaint}")
    server.run(
        """shown=$(stat -c %s /srv/full/film); ((shown > 0))
        lrcfs-admin unmount /srv/small; lrcfs /srv/small /srv/full
        cmp /srv/full/film <(head -c $shown /var/film)"""
    )


def snapshot_of_a_busy_database(server: Server) -> str:
    return probe(server, "busy_database")


def stat_seek_and_open_tell_the_truth(server: Server) -> None:
    probe(server, "holes")
    probe(server, "snapshot_is_read_only")


def sync_is_said_not_to_work(server: Server) -> None:
    """The mount warns that a plain `sync` does not reach it, and `sync MOUNTPOINT` does work."""
    log = server.run("journalctl -b -u lrcfs@files -o cat")
    expect("does not pass `sync`" in log, f"the mount gave no warning:\n{log}")
    server.run(
        """pid=$(systemctl show -P MainPID lrcfs@files)
        echo kept >/srv/files/note; sync /srv/files; kill -STOP $pid"""
    )
    server.kill_daemon()
    server.run("grep kept /srv/files/note")


def lookups_beside_compaction(server: Server) -> str:
    return probe(server, "lookups_beside_compaction")


def little_memory(server: Server) -> str:
    """An encrypted store is written and read at once, with more data than the page cache holds."""
    server.run(
        """install -m 600 /dev/stdin /etc/lrcfs/files.key <<<'a passphrase'
        printf '%s\\n' STORE=/srv/secret LRCFS_KEY_FILE=/etc/lrcfs/files.key >>/etc/lrcfs/files.conf
        systemctl stop lrcfs@files; rm -r /mnt/d?/*
        lrcfs-admin init /srv/secret --encrypt --key-file /etc/lrcfs/files.key --disk /mnt/d{0..2}
        systemctl start lrcfs@files"""
    )
    pid = server.show("lrcfs@files", "MainPID")
    server.run(
        f"""head -c 1M /dev/urandom >/run/seed; cd /srv/files
        large() {{ cat $(printf '/run/seed %.0s' {{1..200}}); }}
        large >first; {DROP_CACHES}
        large >second & writer=$!
        cmp first <(large) & reader=$!
        cmp --ignore-initial=100M first <(large)
        wait $writer; wait $reader; sync .
        cmp second <(large)""",
        timeout=600,
    )
    kills = server.run("sed -n 's/^oom_kill //p' /proc/vmstat")
    expect(kills == "0", f"the kernel killed {kills} programs for lack of memory")
    peak = int(server.run(f"grep VmHWM /proc/{pid}/status").split()[1]) // 1024
    return f"the daemon's peak was {peak} MiB of {MEMORY_MB}"


def six_disks_in_256_mib(server: Server) -> str:
    """The daemon finds its cgroup's limit, and stays below it through heavy work and a rebuild."""
    server.write(
        "/etc/systemd/system/lrcfs@files.service.d/small.conf", "[Service]\nMemoryMax=256M"
    )
    server.run(
        """echo STORE=/srv/six >>/etc/lrcfs/files.conf
        systemctl stop lrcfs@files; systemctl daemon-reload; rm -r /mnt/d?/*
        mkdir /mnt/d{0..2}/{a,b}; lrcfs-admin init /srv/six --disk /mnt/d?/{a,b}
        systemctl start lrcfs@files"""
    )
    pid = server.show("lrcfs@files", "MainPID")
    server.run(
        f"""head -c 1M /dev/urandom >/run/seed; cd /srv/files
        large() {{ cat $(printf '/run/seed %.0s' {{1..40}}); }}
        wait_for_all() {{ for job in $(jobs -p); do wait $job; done; }}
        for n in {{1..8}}; do large >old$n & done; wait_for_all; sync .; {DROP_CACHES}
        for n in {{1..8}}; do large >new$n & cmp old$n <(large) & done
        cp -r /usr/share/doc . & lrcfs-admin scrub /srv/six &
        wait_for_all; sync .
        rm /mnt/d1/a/data/* old?; lrcfs-admin rebuild /srv/six; lrcfs-admin compact /srv/six
        {DROP_CACHES}; for n in {{1..8}}; do cmp new$n <(large); done""",
        timeout=900,
    )
    peak = int(server.run(f"grep VmHWM /proc/{pid}/status").split()[1]) // 1024
    expect(peak < 200, f"the daemon's peak of {peak} MiB leaves too little for the kernel")
    return f"the daemon's peak was {peak} MiB of 256"


SCENARIOS = [
    move_into_a_full_store,
    snapshot_of_a_busy_database,
    stat_seek_and_open_tell_the_truth,
    sync_is_said_not_to_work,
    lookups_beside_compaction,
    little_memory,
    six_disks_in_256_mib,
]
