"""Boot, shutdown and restarts, with the service and with the line for fstab."""

import re
import shlex

from .server import EXPORT, PROJECT, Server, expect

# Services that write their last data 6 seconds after SIGTERM, as a database does. The one called
# `late` does not open its file until then.
SAVERS = {
    "plain": ("", "exec 3>/srv/files/plain", "echo saved >&3"),
    "needy": ("RequiresMountsFor=/srv/files", "exec 3>/srv/files/needy", "echo saved >&3"),
    "late": ("", ":", "echo saved >/srv/files/late"),
}


def add_service(server: Server, name: str, unit: str, service: str) -> None:
    """Writes a systemd service in the guest, and enables it for the next boot."""
    text = f"[Unit]\n{unit}\n[Service]\n{service}\n[Install]\nWantedBy=multi-user.target"
    server.write(f"/etc/systemd/system/{name}.service", text)
    server.run(f"systemctl --no-reload enable {name}")


def expect_savers_outlasted(server: Server) -> None:
    for name, (setting, opening, saving) in SAVERS.items():
        script = (
            f"{opening}; trap 'sleep 6; {saving}; exit' TERM; touch /run/{name}; sleep 1d & wait"
        )
        option = f"-p {setting}" if setting else ""
        server.run(
            f"systemd-run -u {name} -p KillMode=mixed {option} bash -c {shlex.quote(script)}"
        )
        server.wait_until(f"[[ -e /run/{name} ]]")
    server.reboot()
    server.expect_mounted()
    lost = [name for name in SAVERS if server.attempt(f"cat /srv/files/{name}")[1] != "saved"]
    expect(not lost, f"the last writes of these services were lost: {lost}")
    server.expect_nothing_under_the_mount()


def expect_a_sound_system(server: Server) -> None:
    state = server.attempt("systemctl is-system-running; systemctl --failed --no-legend")[1]
    expect(state == "running", f"the system is {state}")


def users_wait_for_the_store(server: Server) -> None:
    """The store is slow to start, and a program that does not wait tries to write meanwhile."""
    slow = "[Service]\nExecStartPre=sh -c 'until test -e /run/tried; do sleep 1; done; sleep 10'"
    server.write("/etc/systemd/system/lrcfs@files.service.d/slow.conf", slow)
    hasty = "Type=oneshot\nExecStart=-touch /srv/files/hasty\nExecStart=touch /run/tried"
    add_service(server, "hasty", "", hasty)
    patient = "Type=oneshot\nExecStart=touch /srv/files/patient"
    add_service(server, "patient", "RequiresMountsFor=/srv/files", patient)
    server.reboot()

    mounted = int(server.show("lrcfs@files", "ActiveEnterTimestampMonotonic"))
    exported = int(server.show("nfs-server", "InactiveExitTimestampMonotonic"))
    expect(0 < mounted < exported, "NFS started before the store was mounted")
    server.expect_nothing_under_the_mount()
    server.run("[[ $(ls /srv/files) == patient ]]; systemctl is-active lrcfs-scrub@files.timer")
    expect_a_sound_system(server)


def shutdown_waits_for_savers(server: Server) -> None:
    expect_savers_outlasted(server)
    log = server.run("journalctl -b -1 -u lrcfs@files -o cat")
    expect("unmounted, with everything on disk" in log, f"the store was not closed:\n{log}")


def bare_mount_point_takes_no_writes(server: Server) -> None:
    """The unmounted mount point refuses writes, even in folders left by an earlier release."""
    server.run("systemctl stop lrcfs@files")
    expect(server.attempt("touch /srv/files/stray")[0], "a file was made on the system's disk")
    server.run(
        "lrcfs-service unguard /srv/files; mkdir /srv/files/old; systemctl start lrcfs@files"
    )
    server.run("journalctl -u lrcfs@files --grep 'hides files'; systemctl stop lrcfs@files")
    expect(server.attempt("touch /srv/files/old/stray")[0], "a hidden folder took a file")
    server.run("systemctl start lrcfs@files; systemctl start lrcfs-scrub@files")


def replication_service_takes_its_options(server: Server) -> None:
    """The service replicates with the options in the store's file, and fails if that does."""
    server.write("/usr/local/bin/rsh", '#!/bin/sh\n[ "$1" = -x ] && shift 2 && exec sh -c "$*"')
    server.write("/root/more", 'REPLICA=nas:/srv/copy\nREPLICATE_OPTIONS=--rsh "rsh -x"')
    server.run("chmod +x /usr/local/bin/rsh; cat /root/more >>/etc/lrcfs/files.conf")
    start = "systemctl start lrcfs-replicate@files"
    expect(server.attempt(start)[0], "the service succeeded with no replica")
    server.run(
        f"""echo precious >/srv/files/file; lrcfs-admin init /srv/copy --n 3 --k 2; {start}
        lrcfs-admin extract /srv/copy /root/out; cmp /srv/files/file /root/out/file
        systemctl enable --now lrcfs-replicate@files.timer"""
    )


def crash_restarts_dependents(server: Server) -> None:
    """A crash restarts the services that need the store, since their open files are dead."""
    appender = "ExecStart=sh -c 'exec >>/srv/files/log; while :; do date; sleep 1; done'"
    add_service(server, "appender", "RequiresMountsFor=/srv/files", appender)
    server.run("systemctl daemon-reload; systemctl start appender")
    server.kill_daemon()
    size = server.run("stat -c %s /srv/files/log || echo 0").split()[-1]
    server.wait_until(f"(($(stat -c %s /srv/files/log) > {size}))", timeout=40)
    server.expect_nothing_under_the_mount()


def wrong_settings_harm_nothing(server: Server) -> None:
    """systemd does not retry wrong usage, and a folder named by mistake stays writable."""
    server.write("/etc/lrcfs/wrong.conf", "STORE=/srv/files\nMOUNTPOINT=/srv/store\nOPTIONS=typo")
    expect(server.attempt("systemctl start lrcfs@wrong")[0], "a wrong option was accepted")
    server.wait_until("[[ $(systemctl show -P SubState lrcfs@wrong) == failed ]]", timeout=20)
    server.run("touch /srv/store/writable")
    expect(server.attempt("systemctl start lrcfs@unknown")[0], "a store with no settings started")
    expect(server.show("lrcfs@unknown", "SubState") == "dead", "missing settings are retried")


def bucket_is_late_at_boot(server: Server) -> None:
    """The S3 server answers only after the boot has ended. The store and NFS then come up."""
    keys = "AWS_ACCESS_KEY_ID=guest-key\nAWS_SECRET_ACCESS_KEY=guest-secret"
    server.run(f"echo 'STORE=/srv/far\n{keys}' >>/etc/lrcfs/files.conf")
    server.write(
        "/etc/systemd/system/s3.service",
        "[Unit]\nBefore=lrcfs@files.service\n[Service]\nEnvironmentFile=/etc/lrcfs/files.conf\n"
        "Environment=PATH=/opt/target/s3/bin:/usr/bin\nExecStart=/opt/scripts/s3.sh /srv/s3 9000",
    )
    server.run(
        "tar -xf /dev/vdb -C /opt target; mkdir -p /srv/s3/far; systemctl start s3", timeout=300
    )
    server.wait_until(": </dev/tcp/127.0.0.1/9000", timeout=180)
    server.wait_until(
        "(set -a; . /etc/lrcfs/files.conf; lrcfs-admin init /srv/far"
        " --disk 's3://far/'{a,b,c}'?endpoint=http://127.0.0.1:9000&size=100MiB')"
    )
    server.reboot()
    expect(server.attempt("findmnt /srv/files")[0], "the store mounted with no bucket")
    expect(server.attempt("systemctl is-active nfs-server")[0], "NFS exports the bare folder")
    server.run("systemctl start s3")
    server.wait_until("systemctl is-active lrcfs@files", timeout=240)
    server.wait_until("systemctl is-active nfs-server")
    server.run(f"echo far >{server.mount_nfs()[0]}/note; grep far /srv/files/note")
    wanted = server.show("lrcfs@files", "Wants")
    expect("network-online.target" in wanted, "the service does not wait for the network")


def fstab_line(server: Server) -> None:
    """Mounts from fstab work, with the manual's line and with the first release's (no timeout)."""
    manual = (PROJECT / "docs/install.md").read_text()
    (line,) = re.findall(r"```fstab\n(.*)\n```", manual)
    line = line.replace("/mnt/d0", "/mnt/d0,x-systemd.after=/mnt/d1,x-systemd.after=/mnt/d2")
    server.run(
        f"""systemctl disable --now lrcfs@files lrcfs-scrub@files.timer
        chattr -i /srv/files
        echo '{line}' >>/etc/fstab
        echo '/srv/a /srv/old lrcfs allow_other,syncfs,noauto 0 0' >>/etc/fstab
        echo '/srv/b /srv/own lrcfs noauto,x-systemd.mount-timeout=7 0 0' >>/etc/fstab
        systemctl daemon-reload; systemctl start srv-files.mount"""
    )
    for point, wanted in {"files": "infinity", "old": "infinity", "own": "7s"}.items():
        timeout = server.show(f"srv-{point}.mount", "TimeoutUSec")
        expect(timeout == wanted, f"the mount of /srv/{point} is killed after {timeout}")
    expect_savers_outlasted(server)
    expect_a_sound_system(server)
    server.run("systemctl is-active nfs-server; systemctl stop srv-files.mount")
    expect(server.attempt("touch /srv/files/stray")[0], "a file was made on the system's disk")


def tangled_boot(server: Server) -> None:
    """Units of the early boot need a store, and a second store has odd characters in its paths."""
    odd = '/srv/it\'s 100%n "$HOME" é\\x'
    quoted = re.sub(r'([$"\\])', r"\\\1", odd)
    server.write("/etc/lrcfs/odd.conf", f'STORE="{quoted}.store"\nMOUNTPOINT="{quoted}/"')
    in_fstab = odd.replace("\\", "\\134").replace(" ", "\\040")
    lines = [
        "/srv/files/part /export none bind",
        "tmpfs /srv/files/below tmpfs defaults",
        "/export /again none bind,nofail",
        f"{in_fstab} /odd none bind",
        f"{in_fstab}.second {in_fstab}.fstab lrcfs nofail",
        "127.0.0.1:/srv/files /mnt/loop nfs vers=3,nolock",
    ]
    server.write("/etc/systemd/system/inbox.service", "[Service]\nExecStart=touch /run/noticed")
    server.write(
        "/etc/systemd/system/inbox.path",
        "[Path]\nPathChanged=/srv/files/part\n[Install]\nWantedBy=paths.target",
    )
    server.run(
        f"""odd={shlex.quote(odd)}
        mkdir "$odd" /srv/files/part /srv/files/below
        for store in store second; do lrcfs-admin init "$odd.$store" --n 3 --k 2; done
        printf '%s\\n' {shlex.join(lines)} >>/etc/fstab
        echo '{EXPORT.replace("/srv/files", "/export").replace("fsid=1", "fsid=2")}' >>/etc/exports
        systemctl --no-reload enable lrcfs@odd inbox.path"""
    )
    server.reboot()
    expect_a_sound_system(server)
    server.run(
        f"""odd={shlex.quote(odd)}
        touch /again/note /odd/note
        ls /srv/files/part/note /mnt/loop/part/note "$odd/note"
        findmnt --types tmpfs --mountpoint /srv/files/below
        umount "$odd.fstab"
        systemctl stop lrcfs@odd
        [[ $(lsattr -d "$odd" "$odd.fstab" | grep -c '^-*i') == 2 ]]"""
    )
    server.wait_until("[[ -e /run/noticed ]]")
    server.expect_nothing_under_the_mount()


def purge_leaves_a_sound_boot(server: Server) -> None:
    server.run(
        """echo '/srv/files/part /export none bind' >>/etc/fstab
        dpkg --purge lrcfs
        echo kept >/srv/files/note"""
    )
    server.reboot()
    expect_a_sound_system(server)
    server.run("touch /srv/files/writable; rm /srv/files/writable; dpkg -i /opt/lrcfs.deb")
    server.run("systemctl start lrcfs@files; grep kept /srv/files/note")


SCENARIOS = [
    users_wait_for_the_store,
    shutdown_waits_for_savers,
    bare_mount_point_takes_no_writes,
    replication_service_takes_its_options,
    crash_restarts_dependents,
    wrong_settings_harm_nothing,
    bucket_is_late_at_boot,
    fstab_line,
    tangled_boot,
    purge_leaves_a_sound_boot,
]
