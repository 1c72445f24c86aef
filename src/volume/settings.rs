//! The settings that the volume itself follows, and the copy of all settings on the disks.
//!
//! `lrcfs.toml` alone decides what is in effect. The copy is read only by `import`, after that file
//! has been lost.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use serde_bytes::ByteBuf;

use super::Volume;
use crate::coding::Compression;
use crate::error::Result;
use crate::format::feature::Feature;
use crate::format::upkeep::SavedSettingKey;
use crate::metadata::MetadataLookup;
use crate::pool::KindOfSpaceNeeded;
use crate::settings::{Settings, SnapshotAccess};

/// The most bytes of a setting's value that are stored under one key, so that it fits in a page of
/// the index.
const MAX_VALUE_BYTES_PER_KEY: usize = 4000;

/// The settings that a volume follows. They can be changed while it is open.
#[derive(Clone)]
pub(crate) struct VolumeSettings {
    pub compression: Compression,
    /// The name of the folder in the root directory through which snapshots are read.
    pub snapshot_folder: Arc<[u8]>,
    /// Who may enter the folder of snapshots.
    pub snapshot_access: SnapshotAccess,
    /// Whether the root directory's listing shows the folder of snapshots.
    pub is_snapshot_folder_listed: bool,
    /// How long to wait for unresponsive disks that the store cannot do without.
    pub outage_timeout: Duration,
}

impl From<&Settings> for VolumeSettings {
    fn from(settings: &Settings) -> Self {
        Self {
            compression: settings.compression,
            snapshot_folder: settings.snapshot_folder().as_bytes().into(),
            snapshot_access: settings.snapshot_access,
            is_snapshot_folder_listed: settings.is_snapshot_folder_listed,
            outage_timeout: settings.outage_timeout(),
        }
    }
}

impl Volume {
    pub fn settings(&self) -> VolumeSettings {
        self.core.settings.lock().clone()
    }

    /// Puts `settings` into effect, and fits the index's cache to the process's memory target. The
    /// other caches and buffers follow that target by themselves.
    pub fn apply_settings(&self, settings: VolumeSettings) {
        self.core
            .shards
            .shared_state
            .outage
            .set_timeout(settings.outage_timeout);
        *self.core.settings.lock() = settings;
        self.metadata_view().index().fit_cache_to_memory_target();
    }

    /// Makes the copy on the disks equal to `settings`, if the store has the feature for that. The
    /// caller must commit to make the change durable.
    pub fn save_settings(&self, settings: &Settings) -> Result<()> {
        let mut wanted = BTreeMap::new();
        for change in settings.changes_from(&Settings::default()) {
            for (part, bytes) in
                (0..).zip(change.value().as_bytes().chunks(MAX_VALUE_BYTES_PER_KEY))
            {
                let name = change.key.name.into();
                wanted.insert(SavedSettingKey { name, part }, ByteBuf::from(bytes));
            }
        }
        if !self.format_features().has(Feature::Settings)
            || saved_setting_parts(&self.metadata_view())? == wanted
        {
            return Ok(());
        }
        self.update_metadata(KindOfSpaceNeeded::Nothing, |txn| {
            for key in saved_setting_parts(txn)?.keys() {
                txn.delete(key);
            }
            for (key, bytes) in &wanted {
                txn.put(key, bytes);
            }
            Ok(())
        })
    }

    /// Returns the name and value of each setting that is saved on the disks. Neither is checked.
    pub fn saved_settings(&self) -> Result<BTreeMap<Vec<u8>, Vec<u8>>> {
        let mut values = BTreeMap::<_, Vec<u8>>::new();
        for (key, bytes) in saved_setting_parts(&self.metadata_view())? {
            values.entry(key.name).or_default().extend(bytes);
        }
        Ok(values)
    }
}

fn saved_setting_parts(
    metadata: &impl MetadataLookup,
) -> Result<BTreeMap<SavedSettingKey, ByteBuf>> {
    let mut parts = BTreeMap::new();
    metadata.scan_all_of_key_type(&SavedSettingKey::default(), |key, bytes| {
        parts.insert(key, bytes);
        ControlFlow::Continue(())
    })?;
    Ok(parts)
}
