//! Hashes any content to a 64-bit map key.

use std::hash::{Hash, Hasher};
use std::num::NonZeroU64;

use sha2::{Digest, Sha256};

/// The first 64 bits of the content's SHA-256, never zero. Tenants choose what is hashed, so they must not be able to
/// steer it onto another's key.
pub fn fingerprint(content: &impl Hash) -> NonZeroU64 {
    struct Sha(Sha256);

    impl Hasher for Sha {
        fn write(&mut self, bytes: &[u8]) {
            self.0.update(bytes);
        }

        fn finish(&self) -> u64 {
            self.0.clone().finalize().first_chunk().map_or(0, |bytes| u64::from_ne_bytes(*bytes))
        }
    }

    let mut hasher = Sha(Sha256::new());
    content.hash(&mut hasher);
    NonZeroU64::new(hasher.finish()).unwrap_or(NonZeroU64::MIN)
}
