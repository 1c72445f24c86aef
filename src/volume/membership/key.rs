//! Changes the passphrase of an encrypted store, by encrypting its master key again.

use super::DiskMembershipManager;
use crate::crypt::{Argon2Cost, EncryptionKeys, plain_form, wrong_passphrase_error};
use crate::error::{Error, Result};
use crate::format::feature::Feature;

impl DiskMembershipManager {
    /// Encrypts the master key under the passphrase `new`, after checking `old` if it is given.
    /// Until the next checkpoint, older journal files still hold the key under the old passphrase.
    pub fn change_passphrase(
        &self,
        old: Option<&[u8]>,
        new: &[u8],
        cost: Argon2Cost,
    ) -> Result<()> {
        let keys = self.core.journal.encryption_keys();
        let wrapped = self.core.journal.wrapped_key()?;
        let (keys, wrapped) = keys
            .zip(wrapped)
            .ok_or_else(|| Error::refused("the store is not encrypted"))?;
        if let Some(old) = old {
            EncryptionKeys::unwrap_with_passphrase(&wrapped, old)?
                .ok_or_else(wrong_passphrase_error)?;
        }
        // Older releases try only the exact bytes, so keep those in a store that they can still
        // open.
        let plain = plain_form(new);
        let is_upgraded = self.core.journal.summary().features.has(Feature::Settings);
        let wrapped = keys.wrap_with_passphrase(if is_upgraded { &plain } else { new }, cost)?;
        let _membership = self.lock.lock();
        self.core
            .permit
            .require_open_with_enough_disks_to_commit()?;
        self.core.journal.replace_wrapped_key(wrapped)
    }
}
