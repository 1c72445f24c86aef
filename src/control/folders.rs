//! The methods of [`Store`] that set, remove and list the policies of folders.

use std::path::Path;

use super::Store;
use crate::error::Result;
use crate::maintain::{
    FolderList, FolderPolicy, ListFolders, Observer, SetPolicy, UnsetPolicy, UnsetPolicyReport,
};

impl Store {
    /// Gives a folder a quota, its own compression or no snapshots, for everything below it.
    ///
    /// # Errors
    /// Fails if there is no such folder, or the store cannot be written or needs an upgrade. If it
    /// is interrupted, the store finishes the change in the background.
    pub fn set_policy(
        &self,
        request: &SetPolicy,
        observer: &mut dyn Observer,
    ) -> Result<FolderPolicy> {
        request.to_edit()?;
        let mut request = request.clone();
        request.path = self
            .path_from_working_directory(request.path.as_ref(), observer)?
            .into();
        self.run_command(&request, observer)
    }

    /// Takes the policy of the folder at `path` away, if it has one.
    ///
    /// # Errors
    /// Fails as [`Self::set_policy`] does.
    pub fn unset_policy(
        &self,
        path: &Path,
        observer: &mut dyn Observer,
    ) -> Result<UnsetPolicyReport> {
        let path = self.path_from_working_directory(path, observer)?;
        self.run_command(&UnsetPolicy(path.into()), observer)
    }

    /// Lists the folders that have a policy, with the bytes that each holds.
    ///
    /// # Errors
    /// Fails if the store needs an upgrade to support policies.
    pub fn folders(&self, observer: &mut dyn Observer) -> Result<FolderList> {
        self.run_command(&ListFolders {}, observer)
    }
}
