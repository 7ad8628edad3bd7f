//! A stand-in for a hypervisor: two taps, one on the host and one in the guest, and threads that copy frames between
//! them.

use std::fs::{File, OpenOptions};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;

use nix::libc;

use crate::Namespace;

/// The name of each thread that copies frames.
pub const TAP_THREAD: &str = "tap-relay";

fn open(namespace: &Namespace, name: &str, offloads: bool) -> File {
    let file = namespace
        .enter(|| OpenOptions::new().read(true).write(true).open("/dev/net/tun"))
        .expect("/dev/net/tun");
    // `struct ifreq`: a name, then a union that begins with the flags.
    let mut request = [0u8; size_of::<libc::ifreq>()];
    request[..name.len()].copy_from_slice(name.as_bytes());
    let flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as u16;
    request[libc::IFNAMSIZ..][..2].copy_from_slice(&flags.to_ne_bytes());
    let features = if offloads { libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6 } else { 0 };
    // SAFETY: the first call gets a buffer of the size that it reads and writes, and the second a number.
    let results = unsafe {
        [
            libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()),
            libc::ioctl(file.as_raw_fd(), libc::TUNSETOFFLOAD, libc::c_ulong::from(features)),
        ]
    };
    assert_eq!(results, [0, 0], "cannot make the tap {name}: {}", std::io::Error::last_os_error());
    file
}

/// Makes both taps and starts the threads, which end when a tap is deleted.
pub(crate) fn join(host: &Namespace, port: &str, guest: &Namespace, interface: &str, offloads: bool) {
    let (outer, inner) = (open(host, port, offloads), open(guest, interface, offloads));
    let copy = |file: &File| file.try_clone().expect("a descriptor");
    for (mut from, mut to) in [(copy(&outer), copy(&inner)), (inner, outer)] {
        let relay = move || {
            let mut frame = vec![0; 1 << 17];
            while let Ok(length) = from.read(&mut frame) {
                // A tap that is down refuses the frame, as a wire would lose it.
                let _ = to.write(&frame[..length]);
            }
        };
        std::thread::Builder::new().name(TAP_THREAD.into()).spawn(relay).expect("a thread");
    }
}
