//! The keys of an encrypted store.
//!
//! Each store has one random master key, which never changes. A separate key for each purpose is
//! derived from it with keyed BLAKE2b. The master key is saved *wrapped*: encrypted under a key
//! that Argon2id derives from the passphrase. So changing the passphrase only wraps the master key
//! again.

use argon2::{Algorithm, Argon2, Block, Params, Version};
use blake2::Blake2bMac;
use blake2::digest::consts::U32;
use blake2::digest::{KeyInit, Mac};
use zeroize::Zeroizing;

use super::cipher::{Cipher, SecretKey, fill_with_random_bytes, random_byte_array};
use crate::error::{Error, Result};
use crate::format::codec::malformed_metadata_error;
use crate::format::record::WrappedKey;

/// The Argon2id parameters that set how expensive it is to try one passphrase.
#[derive(Clone, Copy)]
pub(crate) struct Argon2Cost {
    memory_kib: u32,
    /// How many passes Argon2id makes over its memory.
    passes: u32,
}

/// The Argon2id cost for deriving, from the passphrase, the key that encrypts the master key: 128
/// MiB and three passes.
pub(crate) const DEFAULT_ARGON2_COST: Argon2Cost = Argon2Cost {
    memory_kib: 128 << 10,
    passes: 3,
};
/// The lowest possible Argon2id cost, which keeps tests fast.
#[cfg(any(test, fuzzing))]
pub(crate) const TEST_ARGON2_COST: Argon2Cost = Argon2Cost {
    memory_kib: 8,
    passes: 1,
};
/// The highest Argon2id cost that is accepted. The cost is read from the disks before anything can
/// be authenticated, so a forged one must not be able to exhaust the machine.
const MAX_ARGON2_COST: Argon2Cost = Argon2Cost {
    memory_kib: 1 << 20,
    passes: 16,
};

/// The master key of an encrypted store, and the keys derived from it.
pub(crate) struct EncryptionKeys {
    master: SecretKey,
    /// Encrypts the contents of files.
    pub data: Cipher,
    /// Encrypts journal records and checkpoints.
    pub journal: Cipher,
    /// Encrypts the index (the local cache of the metadata), and temporary files of metadata.
    pub index: Cipher,
    /// The secret for hashing metadata keys, so that the index can look entries up on disk without
    /// storing those keys in plain text.
    index_key_hashing: SecretKey,
    /// The secret for deriving a nonce from a message, where encrypting the same message twice must
    /// give the same bytes.
    nonce_derivation: SecretKey,
}

/// Returns the BLAKE2b-256 hash of `message`, keyed with `key`.
pub(super) fn keyed_hash(key: &SecretKey, message: &[u8]) -> SecretKey {
    let mut mac = Blake2bMac::<U32>::new_from_slice(&key[..]).expect("BLAKE2b takes 32 bytes");
    mac.update(message);
    let mut hash = SecretKey::default();
    hash.copy_from_slice(mac.finalize().as_bytes());
    hash
}

/// Runs Argon2id on `passphrase` with the salt and cost in `wrapped`, and returns the cipher that
/// encrypts the master key. Fails if the cost is invalid or too high.
fn cipher_from_passphrase(passphrase: &[u8], wrapped: &WrappedKey) -> Result<Cipher> {
    let params = if wrapped.memory_kib <= MAX_ARGON2_COST.memory_kib
        && wrapped.passes <= MAX_ARGON2_COST.passes
    {
        Params::new(wrapped.memory_kib, wrapped.passes, 1, Some(32)).ok()
    } else {
        None
    };
    let params = params.ok_or_else(|| malformed_metadata_error("the cost of the wrapped key"))?;
    let mut memory = Zeroizing::new(vec![Block::default(); params.block_count()]);
    let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
    let mut key = SecretKey::default();
    let result = argon2.hash_password_into_with_memory(
        passphrase,
        &wrapped.salt,
        &mut key[..],
        &mut memory[..],
    );
    result.map_err(|why| Error::refused(format!("cannot use the passphrase: {why}")))?;
    Ok(Cipher(key))
}

/// Returns the error for a passphrase that does not decrypt the master key.
pub(crate) fn wrong_passphrase_error() -> Error {
    Error::refused("the passphrase is wrong; nothing was changed. Check it, or the key file")
}

impl EncryptionKeys {
    /// Generates the keys for a new store, from a random master key.
    pub fn generate() -> Self {
        let mut master = SecretKey::default();
        fill_with_random_bytes(&mut master[..]);
        Self::from_master(master)
    }

    /// Derives all the other keys from the master key.
    pub(super) fn from_master(master: SecretKey) -> Self {
        let derive = |purpose: &str| keyed_hash(&master, purpose.as_bytes());
        Self {
            data: Cipher(derive("lrcfs data")),
            journal: Cipher(derive("lrcfs journal")),
            index: Cipher(derive("lrcfs index")),
            index_key_hashing: derive("lrcfs index names"),
            nonce_derivation: derive("lrcfs nonces"),
            master,
        }
    }

    /// Returns the master key encrypted under `passphrase`, with a new random salt.
    pub fn wrap_with_passphrase(&self, passphrase: &[u8], cost: Argon2Cost) -> Result<WrappedKey> {
        let mut wrapped = WrappedKey {
            memory_kib: cost.memory_kib,
            passes: cost.passes,
            salt: random_byte_array(),
            sealed: Default::default(),
        };
        cipher_from_passphrase(passphrase, &wrapped)?.encrypt_message(
            &[],
            &self.master[..],
            &mut wrapped.sealed,
        );
        Ok(wrapped)
    }

    /// Decrypts the master key in `wrapped`, and derives the other keys from it. Returns `None` if
    /// the passphrase is wrong, in every encoding in which it may have been set.
    pub fn unwrap_with_passphrase(wrapped: &WrappedKey, passphrase: &[u8]) -> Result<Option<Self>> {
        let forms = super::spelling::forms_to_try(passphrase);
        let mut attempts = forms
            .iter()
            .map(|form| Self::unwrap_with_exact_bytes(wrapped, form));
        attempts.find_map(Result::transpose).transpose()
    }

    fn unwrap_with_exact_bytes(wrapped: &WrappedKey, passphrase: &[u8]) -> Result<Option<Self>> {
        let mut buffer = Zeroizing::new(wrapped.sealed.to_vec());
        let mut master = SecretKey::default();
        let decrypted =
            cipher_from_passphrase(passphrase, wrapped)?.decrypt_message(&[], &mut buffer);
        let decrypted = decrypted.filter(|bytes| bytes.len() == master.len());
        Ok(decrypted.map(|bytes| {
            master.copy_from_slice(bytes);
            Self::from_master(master)
        }))
    }

    /// Returns a nonce that is a keyed hash of `context` and `plaintext`, as in SIV mode.
    /// Encrypting the same message again then gives the same bytes, and different messages never
    /// share a nonce.
    pub fn deterministic_nonce(&self, context: &[u8], plaintext: &[u8]) -> [u8; 32] {
        let len = (context.len() as u64).to_le_bytes();
        **keyed_hash(
            &self.nonce_derivation,
            &[&len[..], context, plaintext].concat(),
        )
    }

    /// Returns a keyed hash of a metadata key. The index stores entries under this hash, which
    /// reveals nothing about the key.
    pub fn keyed_hash_of_metadata_key(&self, key: &[u8]) -> [u8; 32] {
        **keyed_hash(&self.index_key_hashing, key)
    }
}
