//! Disks that leave and return under a mount.

use super::*;

fn on_tmpfs_in_a_bay() -> Store {
    let mut store = Store::planned();
    store.tmpfs("bay", "size=64m");
    store.init_with_shard_4_in("bay");
    store.session("", |mnt| put(mnt, "a", 3 * MIB));
    store
}

#[test]
fn an_offline_disk_can_be_unmounted_and_comes_back_at_another_path() {
    let mut store = on_tmpfs_in_a_bay();
    fs::create_dir(store.beside("moved")).unwrap();
    store.as_root(&["mount", "--bind", "bay", "moved"]);
    store.mount("");
    tree(&store.mnt);
    store.admin("offline", &["--shard", "4"]).exits(3);
    put(&store.mnt, "b", 3 * MIB);
    assert_eq!(unwell(&store.status()), ["4 offline"]);
    store.as_root(&["umount", "bay"]);

    (store.admin("replace", &["--shard", "4", "moved"]).exits(1)).complains("online");
    (store.admin("online", &["--shard", "4"]).exits(1)).complains("holds no shard");
    store.admin("online", &["--shard", "4", "moved"]).exits(0);
    let wanted = tree(&store.mnt);
    store.unmount();
    assert!(
        !fs::read_to_string(store.path.join("lrcfs.toml"))
            .unwrap()
            .contains("bay")
    );
    store.assert_holds_without(&[0, 1, 2], &wanted);
}

#[test]
fn an_offline_disk_stays_untouched_in_later_mounts() {
    let (mut store, _) = small();
    store.admin("offline", &["--shard", "0"]).exits(3);
    let before = tree(&store.shard(0));
    let wanted = store.session("", |mnt| put(mnt, "c", MIB));
    store.admin("rebuild", &[]).exits(3);
    assert_same(&tree(&store.shard(0)), &before);
    store.admin("online", &["--shard", "0"]).exits(0);
    store.assert_holds_without(&[1, 2, 3], &wanted);
}

#[test]
fn a_disk_that_the_store_cannot_do_without_stays_online() {
    let (mut store, _) = small();
    store.mount("");
    for shard in ["0", "1", "2"] {
        store.admin("offline", &["--shard", shard]).exits(3);
    }
    (store.admin("offline", &["--shard", "3"]).exits(1)).complains("stays online");
    (store.admin("offline", &["--shard", "12"]).exits(1)).complains("no shard 12");
    put(&store.mnt, "c", MIB);
    sync(&store.mnt);
    store.unmount();
}

#[test]
fn a_new_disk_can_take_the_path_of_one_that_is_offline() {
    let mut store = on_tmpfs_in_a_bay();
    store.mount("");
    store.admin("offline", &["--shard", "4"]).exits(3);
    store.as_root(&["umount", "bay"]);
    store.tmpfs("bay", "size=64m");
    store.admin("replace", &["--shard", "4", "bay"]).exits(0);
    store.unmount();
    store.admin("status", &[]).exits(0);
}

#[test]
fn a_failed_disk_can_be_unmounted() {
    let mut store = on_tmpfs_in_a_bay();
    store.mount("");
    // The journal cannot be written, and the pieces can still be read.
    store.as_root(&["sh", "-c", "chattr +i bay/data bay/meta"]);
    store.admin("reshape", &["--k", "7"]);
    assert!(unwell(&store.status()).contains(&"4 failed".into()));
    tree(&store.mnt);
    wait_until("its filesystem is free", || {
        let line = "umount bay || sudo -n umount bay";
        store.run("sh", ["-c", line]).status == Some(0)
    });
    store.unmount();
}

#[test]
fn disks_that_return_serve_at_once_while_another_is_healed_slowly() {
    let (mut store, _) = small();
    store.delete(&[0]);
    overwrite(&store.path.join("lrcfs.toml"), |it| {
        it.extend(b"\nrate = \"1KiB\"\n")
    });
    store.mount("");
    wait_until("healing begins", || {
        store.status()["work"][0]["work"] == "heal"
    });
    store.take_away(&[7, 8, 9]);
    let margin = || store.status()["failure_margin"].as_u64();
    let is_out = |shard: &str| {
        fs::read_to_string(store.beside("log"))
            .unwrap()
            .contains(shard)
    };
    wait_until("they are out", || {
        margin() < Some(2) && is_out("shard 9 at")
    });
    // Healing makes their folders anew, unless it finds them there.
    for shard in [7, 8, 9] {
        while fs::rename(store.beside(&format!("away-{shard}")), store.shard(shard)).is_err() {
            let _ = fs::remove_dir_all(store.shard(shard));
        }
    }
    wait_until("they serve again", || margin() == Some(2));
    assert_eq!(store.status()["work"][0]["work"], "heal");
    store.unmount();
}

#[test]
fn a_disk_that_dies_while_it_is_offline_can_be_given_up() {
    let mut store = Store::planned();
    store.admin("init", &["--n", "4", "--k", "2"]).exits(0);
    let wanted = store.session("", |mnt| put(mnt, "a", MIB));
    store.admin("offline", &["--shard", "0"]).exits(3);
    store.delete(&[0, 1]);
    store.admin("rebuild", &["--force"]).exits(3);
    store.admin("replace", &["--shard", "0", "new"]).exits(0);
    store.assert_holds_without(&[2, 3], &wanted);
}
