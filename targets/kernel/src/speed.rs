//! Reads a link's speed by ethtool, as rtnetlink does not report it.

use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

use nix::libc;

const ETHTOOL_GSET: u16 = 1;

/// The speed in Mbit/s, or `None` if the driver does not know it.
pub(crate) fn read(name: &str) -> Option<u32> {
    // `struct ethtool_cmd`, as 16-bit words.
    let mut settings = [0u16; 22];
    settings[usize::from(cfg!(target_endian = "big"))] = ETHTOOL_GSET;
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: settings.as_mut_ptr().cast() },
    };
    request
        .ifr_name
        .iter_mut()
        .take(libc::IFNAMSIZ - 1)
        .zip(name.bytes())
        .for_each(|(to, byte)| *to = byte as _);
    let socket = UnixDatagram::unbound().ok()?;
    // SAFETY: the request has a terminated name, and points to a buffer of the size that this command fills.
    let result = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) };
    let speed = u32::from(settings[14]) << 16 | u32::from(settings[6]);
    (result == 0 && speed != 0 && speed != u32::MAX).then_some(speed)
}
