//! Encryption: a store's keys, the cipher that uses them, and the passphrase that protects them.
//!
//! An encrypted store has one random *master key*, from which its other keys are derived. The
//! master key is saved on the disks *wrapped*, which means encrypted under a key derived from the
//! passphrase. `docs/security.md` says what this defends against.
//!
//! - `cipher.rs` encrypts and authenticates bytes under one key.
//! - `keys.rs` derives the keys, and wraps and unwraps the master key.
//! - `passphrase.rs` gets the passphrase from a file, the terminal or the caller.
//! - `speed.rs` measures the cipher on a processor that has no instructions for it.

mod cipher;
mod keys;
mod passphrase;
mod speed;
mod spelling;
#[cfg(test)]
mod tests;

pub(crate) use self::spelling::plain_form;
pub(crate) use cipher::{AUTH_TAG_BYTES, Cipher, random_byte_array};
#[cfg(any(test, fuzzing))]
pub(crate) use keys::TEST_ARGON2_COST;
pub(crate) use keys::{Argon2Cost, DEFAULT_ARGON2_COST, EncryptionKeys, wrong_passphrase_error};
pub use passphrase::Passphrase;
pub(crate) use passphrase::PassphraseBytes;
pub(crate) use speed::measure_speed_of_software_cipher;
