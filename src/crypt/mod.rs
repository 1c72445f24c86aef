//! Keys, and sealing bytes under them. `docs/security.md` says what that defends against.

mod cipher;
mod keys;
mod passphrase;
#[cfg(test)]
mod tests;

pub(crate) use cipher::{Cipher, TAG, random};
#[cfg(any(test, fuzzing))]
pub(crate) use keys::CHEAP;
pub(crate) use keys::{COST, Cost, Keys, wrong_passphrase};
pub use passphrase::Passphrase;
pub(crate) use passphrase::Secret;
