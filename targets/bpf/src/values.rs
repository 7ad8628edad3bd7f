//! Values as the programs hold them.

use std::hash::{Hash, Hasher};
use std::net::IpAddr;
use std::num::NonZeroU64;
use std::time::Duration;

use bytemuck::Pod;
use sha2::{Digest, Sha256};

/// A key for some content. Tenants choose what is hashed, so the hash is one that they cannot steer onto another's.
pub fn fingerprint(content: &impl Hash) -> NonZeroU64 {
    struct Sha(Sha256);

    impl Hasher for Sha {
        fn write(&mut self, bytes: &[u8]) {
            self.0.update(bytes);
        }

        fn finish(&self) -> u64 {
            bytemuck::pod_read_unaligned(&self.0.clone().finalize()[..8])
        }
    }

    let mut hasher = Sha(Sha256::new());
    content.hash(&mut hasher);
    NonZeroU64::new(hasher.finish()).unwrap_or(NonZeroU64::MIN)
}

/// An address as a `struct ip`.
pub fn to_ip<T: Pod>(address: impl Into<IpAddr>) -> T {
    bytemuck::cast(match address.into() {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    })
}

pub fn from_ip<T: Pod>(ip: T) -> IpAddr {
    IpAddr::from(bytemuck::cast::<_, [u8; 16]>(ip)).to_canonical()
}

/// The time as the programs keep it: seconds since boot.
pub fn now() -> u32 {
    uptime().as_secs() as u32
}

/// The programs' clock.
pub fn uptime() -> Duration {
    nix::time::ClockId::CLOCK_MONOTONIC_COARSE.now().map_or(Duration::ZERO, Duration::from)
}

/// How many processors the machine can have.
pub fn processors() -> u32 {
    aya::util::nr_cpus().map_or(1, |count| count as u32)
}
