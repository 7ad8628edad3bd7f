//! TCP MD5 signatures (RFC 2385).

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use nix::libc;
use socket2::{SockAddr, SockAddrStorage, Socket};

use crate::Password;

/// `struct tcp_md5sig` of linux/tcp.h.
#[repr(C)]
struct Signature {
    address: SockAddrStorage,
    flags: u8,
    prefix_length: u8,
    key_length: u16,
    interface: i32,
    key: [u8; Password::MAX_BYTES],
}

/// Makes the kernel sign the segments that `socket` sends to `peer`, and drop unsigned ones from there.
pub fn require(socket: &Socket, peer: IpAddr, password: &Password) -> io::Result<()> {
    let (bytes, mut key) = (password.bytes(), [0; Password::MAX_BYTES]);
    key.get_mut(..bytes.len()).ok_or(io::ErrorKind::InvalidInput)?.copy_from_slice(bytes);
    let address = SockAddr::from(SocketAddr::new(peer, 0)).as_storage();
    let signature =
        Signature { address, flags: 0, prefix_length: 0, key_length: bytes.len() as u16, interface: 0, key };
    let (value, length) = ((&raw const signature).cast(), size_of::<Signature>() as libc::socklen_t);
    // SAFETY: the descriptor is open, and the kernel only reads `length` bytes of `signature`, which outlives the call.
    let result =
        unsafe { libc::setsockopt(socket.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_MD5SIG, value, length) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
