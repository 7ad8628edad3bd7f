//! The names that release 0.1.0 gave to items of this crate. Each is a deprecated alias of the item's present name.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::time::Duration;

use serde_json::Value;

use crate::faults::{Damage, Fault, FaultLab};
use crate::{
    AgentConnection, CapturedFrames, Controller, Echo, FakeAgent, FakeController, FullLab, GatewayLab, Goal,
    Host, HostLab, MuxLab, Namespace, NumberedDatagrams, POLL_TIMEOUT, RawCapture, SystemdContainer, TIMEOUT,
    Whoami,
};

#[deprecated = "use `AgentConnection`"]
pub type Caller = AgentConnection;
#[deprecated = "use `MuxLab`"]
pub type Cloud = MuxLab;
#[deprecated = "use `GatewayLab`"]
pub type Frontier = GatewayLab;
#[deprecated = "use `Whoami`"]
pub type Greeting = Whoami;
#[deprecated = "use `FakeController`"]
pub type Impostor = FakeController;
#[deprecated = "use `SystemdContainer`"]
pub type Machine = SystemdContainer;
#[deprecated = "use `NumberedDatagrams`"]
pub type Numbered = NumberedDatagrams;
#[deprecated = "use `TIMEOUT`"]
pub const PATIENCE: Duration = TIMEOUT;
#[deprecated = "use `FakeAgent`"]
pub type Puppet = FakeAgent;
#[deprecated = "use `FullLab`"]
pub type Region = FullLab;
#[deprecated = "use `HostLab`"]
pub type Site = HostLab;
#[deprecated = "use `CapturedFrames`"]
pub type Tapped = CapturedFrames;
#[deprecated = "use `FaultLab`"]
pub type Trial = FaultLab;
#[deprecated = "use `RawCapture`"]
pub type Wiretap = RawCapture;

/// Defines each `old(arguments) -> result = new;` as a deprecated method that calls `new`.
macro_rules! renamed_methods {
    ($(impl $owner:ty { $($old:ident($this:ident: $receiver:ty $(, $name:ident: $kind:ty)*) $(-> $result:ty)? = $new:ident;)* })*) => {$(
        impl $owner {$(
            #[doc = concat!("Use [`Self::", stringify!($new), "`].")]
            #[deprecated = "it has a new name, which its documentation gives"]
            #[track_caller]
            pub fn $old($this: $receiver $(, $name: $kind)*) $(-> $result)? {
                $this.$new($($name),*)
            }
        )*}
    )*};
}

renamed_methods! {
    impl Controller {
        puppet(self: &Self, owner: &str, node: &str) -> FakeAgent = fake_agent;
    }
    impl FaultLab {
        suffer(self: &mut Self, fault: &Fault, node: &str) -> Damage = inject;
    }
    impl GatewayLab {
        home_of(self: &Self, tenant: &str) -> String = gateway_of;
        shown(self: &Self, tenant: &str) -> Value = virtual_gateway;
    }
    impl Goal {
        guard(self: &mut Self, nic: &str, acl: &str) -> &mut Self = attach_acl;
        let_out(self: &mut Self, balancer: &str) -> &mut Self = snat;
        publish(self: &mut Self, nic: &str, addresses: &[&str]) -> &mut Self = give_public_ips;
        with_the_rest(self: Self) -> Self = with_all_features;
    }
    impl Host {
        picture(self: &Self) -> BTreeSet<String> = kernel_state;
    }
    impl HostLab {
        counts(self: &Self, nic: &str, name: &str) = await_counter;
        let_move(self: &mut Self, nic: &str) = allow_migration;
    }
    impl MuxLab {
        introduce(self: &Self, nics: &[&str], port: u16) = serve_whoami;
    }
    impl Namespace {
        ask(self: &Self, address: &str) -> Whoami = whoami_udp;
        census(self: &Self, address: &str, connections: usize) -> Vec<String> = responders;
        end_l3(self: &Self, interface: &str, number: u8, prefixes: &[&str]) = configure_l3_peer;
        introduce(self: &Self, name: &str, port: u16) = serve_whoami;
        meet(self: &Self, address: &str) -> (Whoami, Echo) = whoami_tcp;
        socket(self: &Self) -> String = router_port;
        try_meet(self: &Self, address: &str, timeout: Duration) -> io::Result<(Whoami, Echo)> = try_whoami_tcp;
        wiretap(self: &Self, interface: &str) -> RawCapture = capture_raw;
    }
}

#[deprecated = "use `POLL_TIMEOUT` in a condition of `eventually`, and a `DropCounter` for a denial"]
pub const GLANCE: Duration = POLL_TIMEOUT;

impl Namespace {
    /// Whether an attempt to connect gets no answer for a moment.
    #[deprecated = "silence proves nothing on a busy machine; use `DropCounter::connection`"]
    pub fn is_shut_out_of(&self, address: &str) -> bool {
        self.try_connect(address, POLL_TIMEOUT).is_err_and(|error| error.kind() == io::ErrorKind::TimedOut)
    }

    /// What `ping` prints of one packet that is not answered for a moment.
    #[deprecated = "silence proves nothing on a busy machine; use `DropCounter::ping` or `ping_error`"]
    #[track_caller]
    pub fn ping_in_vain(&self, arguments: &str) -> String {
        self.run(&format!("ping -n -c 1 -W {} {arguments}", POLL_TIMEOUT.as_secs_f32())).refusal()
    }
}

impl Echo {
    /// Sends a byte, and says whether its echo stays away for a moment.
    #[deprecated = "silence proves nothing on a busy machine; use `DropCounter::stream`"]
    pub fn is_stalled(&self) -> bool {
        self.0
            .set_read_timeout(Some(POLL_TIMEOUT))
            .and((&self.0).write_all(&[0]))
            .expect("an open connection");
        (&self.0).read_exact(&mut [0]).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }
}
