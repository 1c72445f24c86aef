//! AEGIS-256 with tags of 256 bits. Its nonces are wide enough to draw at random, as they must be:
//! a crash or a copy of the store would repeat a counter.

use aegis::aegis256::Aegis256;
use rustix::io::Errno;
use rustix::rand::{GetRandomFlags, getrandom};
use zeroize::Zeroizing;

pub(crate) const TAG: usize = 32;
const NONCE: usize = 32;

/// On the heap, so that moving it leaves no copy.
pub(super) type Key = Box<Zeroizing<[u8; 32]>>;

/// From the kernel each time. A generator in this process would be copied with a virtual machine.
pub(super) fn fill_at_random(mut bytes: &mut [u8]) {
    while !bytes.is_empty() {
        match getrandom(&mut *bytes, GetRandomFlags::empty()) {
            Ok(len) => bytes = &mut bytes[len..],
            Err(Errno::INTR) => {}
            Err(errno) => panic!("the kernel gives no random bytes: {errno}"),
        }
    }
}

pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    fill_at_random(&mut bytes);
    bytes
}

/// One key.
pub(crate) struct Cipher(pub(super) Key);

impl Cipher {
    /// The caller never gives a nonce twice.
    pub fn encrypt(&self, nonce: &[u8; NONCE], context: &[u8], bytes: &mut [u8]) -> [u8; TAG] {
        Aegis256::<TAG>::new(&self.0, nonce).encrypt_in_place(bytes, context)
    }

    /// `sealed` ends in its tag. Returns the part before that, if it is authentic.
    pub fn decrypt<'a>(
        &self,
        nonce: &[u8; NONCE],
        context: &[u8],
        sealed: &'a mut [u8],
    ) -> Option<&'a [u8]> {
        let (bytes, tag) = sealed.split_last_chunk_mut()?;
        let cipher = Aegis256::<TAG>::new(&self.0, nonce);
        cipher.decrypt_in_place(bytes, tag, context).ok()?;
        Some(bytes)
    }

    /// Appends a new nonce, `plain` encrypted, and a tag that also covers `context`.
    pub fn seal(&self, context: &[u8], plain: &[u8], out: &mut Vec<u8>) {
        self.seal_with(random(), context, plain, out);
    }

    /// The caller never gives one nonce with two different contexts or texts.
    pub fn seal_with(&self, nonce: [u8; NONCE], context: &[u8], plain: &[u8], out: &mut Vec<u8>) {
        let start = out.len() + NONCE;
        out.reserve(NONCE + plain.len() + TAG);
        out.extend_from_slice(&nonce);
        out.extend_from_slice(plain);
        let tag = self.encrypt(&nonce, context, &mut out[start..]);
        out.extend_from_slice(&tag);
    }

    /// The reverse of [`seal`](Self::seal), in place.
    pub fn open<'a>(&self, context: &[u8], sealed: &'a mut [u8]) -> Option<&'a [u8]> {
        let (nonce, rest) = sealed.split_first_chunk_mut()?;
        self.decrypt(nonce, context, rest)
    }
}
