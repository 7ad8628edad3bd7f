//! Conversions to the forms that the programs use: addresses and time.

use std::net::IpAddr;
use std::time::Duration;

use bytemuck::Pod;

/// Converts an address to a `struct ip`.
pub fn to_ip<T: Pod>(address: impl Into<IpAddr>) -> T {
    bytemuck::cast(match address.into() {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    })
}

pub fn from_ip<T: Pod>(ip: T) -> IpAddr {
    IpAddr::from(bytemuck::cast::<_, [u8; 16]>(ip)).to_canonical()
}

/// The programs' clock, in whole seconds since boot.
pub fn now() -> u32 {
    uptime().as_secs() as u32
}

/// The programs' clock: the time since boot.
pub fn uptime() -> Duration {
    nix::time::ClockId::CLOCK_MONOTONIC_COARSE.now().map_or(Duration::ZERO, Duration::from)
}

/// The number of possible CPUs.
pub fn processors() -> u32 {
    aya::util::nr_cpus().map_or(1, |count| count as u32)
}
