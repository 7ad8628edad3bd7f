//! Constants that the switch's BPF programs also define, in `layout.h`. The switch's build fails if the two differ.

/// The first byte of the mark of a tunnel packet that must be encrypted.
pub const IPSEC_MARK: u32 = 0xd700_0000;
/// The number in the mark of a subnet that must be encrypted, and has no credential.
pub const IPSEC_NO_CREDENTIAL: u32 = 1;
/// The bytes that ESP adds to a packet, at most.
pub const IPSEC_OVERHEAD: u32 = 80;
/// The bit that tells a VLAN ID from a VNI.
pub const ON_VLAN: u32 = 0x0100_0000;
/// The 64-bit words of a set of rules.
pub const PAGE_WORDS: u32 = 16;
/// The first 32 bits of the service link's addresses.
pub const SERVICE_PREFIX4: u32 = 0x0a00_0000;
pub const SERVICE_PREFIX6: u32 = 0xfd00_0000;
/// The agent's own host number on the service link, and the highest that there is.
pub const SERVICE_HOST: u32 = 1;
pub const MAX_ALIAS: u32 = 0xffff;
