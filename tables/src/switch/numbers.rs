//! Constants that the switch's BPF programs also define, in `layout.h`. The switch's build fails if the two differ.

/// The first byte of the mark of a tunnel packet that must be encrypted.
pub const IPSEC_MARK: u32 = 0xd700_0000;
/// The IPsec ID, which is the low part of the mark, of a subnet that must be encrypted but has no credential.
pub const IPSEC_NO_CREDENTIAL: u32 = 1;
/// The bytes that ESP adds to a packet, at most.
pub const IPSEC_OVERHEAD: u32 = 80;
/// The bit that is set in a VLAN ID, so that one field can hold either that or a VNI.
pub const ON_VLAN: u32 = 0x0100_0000;
/// The number of 64-bit words in the bit set of one page of ACL rules, which has a bit for each rule.
pub const PAGE_WORDS: u32 = 16;
/// The first 32 bits of the addresses on the service link, the veth that carries health checks and DNS.
pub const SERVICE_PREFIX4: u32 = 0x0a00_0000;
pub const SERVICE_PREFIX6: u32 = 0xfd00_0000;
/// The host part of the agent's own address on the service link.
pub const SERVICE_HOST: u32 = 1;
/// The highest host part of an address on the service link.
pub const MAX_ALIAS: u32 = 0xffff;

/// The most security tags that one address can have.
pub const MAX_TAGS: u32 = 64;
