//! A store's master key: the keys that follow from it, and wrapping it under a passphrase.

use argon2::{Algorithm, Argon2, Block, Params, Version};
use blake2::Blake2bMac;
use blake2::digest::consts::U32;
use blake2::digest::{KeyInit, Mac};
use zeroize::Zeroizing;

use super::cipher::{Cipher, Key, fill_at_random, random};
use crate::error::{Error, Result};
use crate::format::codec::malformed;
use crate::format::record::WrappedKey;

/// Argon2id's memory in KiB, and its passes over that.
pub(crate) type Cost = (u32, u32);
pub(crate) const COST: Cost = (128 << 10, 3);
#[cfg(any(test, fuzzing))]
pub(crate) const CHEAP: Cost = (8, 1);
/// The cost is read before anything is authenticated, so a forged one must not exhaust the machine.
const DEAREST: Cost = (1 << 20, 16);

pub(crate) struct Keys {
    master: Key,
    pub data: Cipher,
    pub journal: Cipher,
    pub index: Cipher,
    index_names: Key,
    nonces: Key,
}

pub(super) fn keyed_hash(key: &Key, message: &[u8]) -> Key {
    let mut mac = Blake2bMac::<U32>::new_from_slice(&key[..]).expect("BLAKE2b takes 32 bytes");
    mac.update(message);
    let mut hash = Key::default();
    hash.copy_from_slice(mac.finalize().as_bytes());
    hash
}

fn stretch(passphrase: &[u8], wrapped: &WrappedKey) -> Result<Cipher> {
    let is_bearable = wrapped.memory_kib <= DEAREST.0 && wrapped.passes <= DEAREST.1;
    let params =
        is_bearable.then(|| Params::new(wrapped.memory_kib, wrapped.passes, 1, Some(32)).ok());
    let params = params
        .flatten()
        .ok_or_else(|| malformed("the cost of the wrapped key"))?;
    let mut memory = Zeroizing::new(vec![Block::default(); params.block_count()]);
    let (argon2, mut key) = (
        Argon2::new(Algorithm::Argon2id, Version::V0x13, params),
        Key::default(),
    );
    let done = argon2.hash_password_into_with_memory(
        passphrase,
        &wrapped.salt,
        &mut key[..],
        &mut memory[..],
    );
    done.map_err(|why| Error::refused(format!("cannot use the passphrase: {why}")))?;
    Ok(Cipher(key))
}

pub(crate) fn wrong_passphrase() -> Error {
    Error::refused("the passphrase is wrong; nothing was changed. Check it, or the key file")
}

impl Keys {
    pub fn draw() -> Self {
        let mut master = Key::default();
        fill_at_random(&mut master[..]);
        Self::of(master)
    }

    pub(super) fn of(master: Key) -> Self {
        let derive = |purpose: &str| keyed_hash(&master, purpose.as_bytes());
        Self {
            data: Cipher(derive("lrcfs data")),
            journal: Cipher(derive("lrcfs journal")),
            index: Cipher(derive("lrcfs index")),
            index_names: derive("lrcfs index names"),
            nonces: derive("lrcfs nonces"),
            master,
        }
    }

    pub fn wrap(&self, passphrase: &[u8], (memory_kib, passes): Cost) -> Result<WrappedKey> {
        let (salt, sealed) = (random(), Default::default());
        let mut wrapped = WrappedKey {
            memory_kib,
            passes,
            salt,
            sealed,
        };
        stretch(passphrase, &wrapped)?.seal(&[], &self.master[..], &mut wrapped.sealed);
        Ok(wrapped)
    }

    /// `None` if the passphrase is wrong.
    pub fn unwrap(wrapped: &WrappedKey, passphrase: &[u8]) -> Result<Option<Self>> {
        let (mut sealed, mut master) = (Zeroizing::new(wrapped.sealed.to_vec()), Key::default());
        let opened = stretch(passphrase, wrapped)?.open(&[], &mut sealed);
        let opened = opened.filter(|it| it.len() == master.len());
        Ok(opened.map(|bytes| {
            master.copy_from_slice(bytes);
            Self::of(master)
        }))
    }

    /// A synthetic nonce, as in SIV: the same again only for the same context and text.
    pub fn nonce_for(&self, context: &[u8], plain: &[u8]) -> [u8; 32] {
        let len = (context.len() as u64).to_le_bytes();
        **keyed_hash(&self.nonces, &[&len[..], context, plain].concat())
    }

    /// A name for a key of the index that says nothing about it.
    pub fn blind(&self, key: &[u8]) -> [u8; 32] {
        **keyed_hash(&self.index_names, key)
    }
}
