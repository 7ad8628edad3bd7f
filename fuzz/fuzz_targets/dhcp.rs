//! The fuzz target for a guest's DHCP and DHCPv6 requests and router solicitations.

#![cfg_attr(not(test), no_main)]

southd_fuzz::target!(southd_fuzz::Target {
    name: "dhcp",
    body: southd_fuzz::dhcp::body,
    seeds: southd_fuzz::dhcp::seeds,
});
