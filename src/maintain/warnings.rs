//! Finds the problems that need the user's attention although they do not affect the store's
//! health. Each warning is one sentence, without its final full stop.

use super::{OpenStore, text};
use crate::disk::find_disks_misplaced_on_system_filesystem;
use crate::format::ids::Ino;
use crate::format::tree::EntryKey;
use crate::metadata::MetadataLookup;
use crate::store_dir::StoreDir;
use crate::volume::DiskHealthReport;

/// Returns all the warnings that `status` shows.
pub(super) fn for_status(store: &OpenStore, disks: &[DiskHealthReport]) -> Vec<String> {
    let mut warnings = store.volume.background_task_warnings();
    if let Some(folder) = StoreDir::index_folder_if_out_of_space(&store.path) {
        warnings.push(format!(
            "the filesystem of {} is too full for the index. Mounts are slow, and a mounted \
             store will soon refuse new files. Free some space there",
            text::shell_quote(&folder)
        ));
    }
    warnings.extend(about_settings(store));
    let folders = disks.iter().filter_map(|disk| {
        disk.location.as_ref()?.as_folder()?;
        Some((
            disk.shard.0,
            disk.space.filter(|_| disk.condition.is_present())?.backing,
        ))
    });
    let misplaced = find_disks_misplaced_on_system_filesystem(folders.collect());
    if !misplaced.is_empty() {
        warnings.push(format!(
            "the system's filesystem holds {}, unlike the other disks. If a path was mistyped or a \
             drive was not mounted, move the data with `lrcfs-admin replace`",
            text::format_shard_list(misplaced)
        ));
    }
    warnings
}

/// Returns a warning for each way in which `lrcfs.toml` differs from what is in effect.
pub(super) fn about_settings(store: &OpenStore) -> Vec<String> {
    let mut warnings = Vec::new();
    let current = store.reread_store_dir();
    if let Some(problem) = current.settings_file_problem() {
        warnings.extend(current.has_read_settings_file().then(|| {
            format!("the earlier settings stay in effect. Correct lrcfs.toml before the next mount: {problem}")
        }));
    } else if !current
        .settings()
        .changes_from(&store.settings.get())
        .is_empty()
    {
        warnings.push(
            "lrcfs.toml has changes that are not in effect; `lrcfs-admin reload` applies them"
                .to_owned(),
        );
    }
    let in_use = store.volume.listed_disk_locations();
    let mut listed = current.settings().disks.iter();
    // A command that adds a disk lists it a moment before it uses it.
    if !store.is_changing_disks()
        && let Some(unused) = listed.find(|listed| !in_use.iter().any(|used| used.is_same(listed)))
    {
        warnings.push(format!(
            "lrcfs.toml lists {}, which is not used until the next mount, or `lrcfs-admin online`",
            store.format_disk_location(unused)
        ));
    }
    let snapshot_folder = EntryKey {
        directory: Ino::ROOT,
        name: store.volume.snapshot_folder_name().to_vec(),
    };
    let view = store.volume.metadata_view();
    if view.has_named_snapshots() == Ok(true)
        && view
            .get(&snapshot_folder)
            .is_ok_and(|entry| entry.is_some())
    {
        warnings.push("the snapshots are hidden, because something in the root has the name in snapshot_folder".to_owned());
    }
    drop(view);
    if let Some(copy) = current.invalid_settings_file_copy() {
        warnings.push(format!(
            "lrcfs.toml had a mistake, so a command replaced it with its last valid version. Take \
             what you need from {}, and delete that file",
            text::shell_quote(&copy)
        ));
    }
    if let Err(distrust) = store.settings.trusted_alert_commands() {
        warnings.push(format!(
            "no alert is sent, because {distrust}, and then run `lrcfs-admin reload`"
        ));
    }
    warnings
}
