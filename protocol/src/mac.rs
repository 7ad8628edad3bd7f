//! MAC addresses, and those that southd reserves for itself.

use std::fmt::{self, Display};
use std::str::FromStr;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    /// The distributed router's address, the same in every subnet and on every host.
    pub const ROUTER: Self = Self([0x06, 0x53, 0x44, 0x00, 0x00, 0x01]);

    /// The source address of a mirrored frame.
    pub const MIRROR: Self = Self([0x06, 0x53, 0x44, 0x00, 0x00, 0x02]);

    /// The source of the frames that a MUX tunnels. It tells those of a hosted MUX from those of its host's guests.
    pub const MUX: Self = Self([0x06, 0x53, 0x44, 0x00, 0x00, 0x04]);

    /// The source of the frames that a host sends to the back ends of an internal VIP.
    pub const INTERNAL_BALANCER: Self = Self([0x06, 0x53, 0x44, 0x00, 0x00, 0x05]);

    /// The address of a virtual gateway in its virtual network.
    pub const GATEWAY: Self = Self([0x06, 0x53, 0x44, 0x00, 0x00, 0x03]);

    /// Whether a NIC may have this address.
    pub fn is_assignable(self) -> bool {
        self.0[0] & 1 == 0
            && self.0 != [0; 6]
            && ![Self::ROUTER, Self::MIRROR, Self::GATEWAY, Self::MUX, Self::INTERNAL_BALANCER]
                .contains(&self)
    }

    pub(crate) fn number(self) -> u128 {
        self.0.iter().fold(0, |number, byte| number << 8 | u128::from(*byte))
    }

    pub(crate) fn from_number(number: u128) -> Self {
        let [.., a, b, c, d, e, f] = number.to_be_bytes();
        Self([a, b, c, d, e, f])
    }
}

impl FromStr for Mac {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let digits = text.replace(['-', ':'], "");
        let grouped = digits.len() == text.len() || text.split(['-', ':']).all(|pair| pair.len() == 2);
        let well_formed = grouped && digits.len() == 12 && digits.bytes().all(|b| b.is_ascii_hexdigit());
        u128::from_str_radix(&digits, 16)
            .ok()
            .filter(|_| well_formed)
            .map(Self::from_number)
            .ok_or("is not a MAC address")
    }
}

/// Writes twelve hexadecimal digits with no separators, as the specification does.
impl Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:012X}", self.number())
    }
}
