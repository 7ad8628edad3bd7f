//! Tests of application gateways, with the distribution's HAProxy and curl. This file has the lab that they share.

mod changes;
mod routing;

use std::ops::{Deref, DerefMut};

use serde_json::json;
use southd_lab::*;

const SHOP: &str = "/applicationGateways/shop";
const VIPS: [&str; 2] = ["203.0.113.30", "2001:db8:f::30"];

/// A [`MuxLab`] with gateways, and an authority for the tenant's certificates.
struct ShopLab {
    site: MuxLab,
    gateways: Vec<Host>,
    authority: Authority,
}

impl Deref for ShopLab {
    type Target = MuxLab;

    fn deref(&self) -> &MuxLab {
        &self.site
    }
}

impl DerefMut for ShopLab {
    fn deref_mut(&mut self) -> &mut MuxLab {
        &mut self.site
    }
}

impl ShopLab {
    /// Starts the lab with one MUX and no application gateway yet. `flags` are for the gateways.
    fn new(gateways: &[&str], source: Source, flags: impl FnOnce(&Lab) -> Vec<String>) -> Self {
        let mut goal = MuxLab::goal();
        goal.0.retain(|reference, _| !reference.ends_with("/m2"));
        gateways.iter().zip(31..).fold(goal.gateway_pool(), |goal, (id, last)| goal.gateway(id, last));
        let site = MuxLab::new(&goal, source);
        let flags = flags(&site.lab);
        let flags = Vec::from_iter(flags.iter().map(String::as_str));
        let gateways = gateways.iter().map(|id| site.start_gateway(id, &flags)).collect();
        Self { authority: Authority::new(&site.lab, "tenant"), site, gateways }
    }

    /// Edits the goal, and waits until every gateway serves it.
    #[track_caller]
    fn change(&mut self, edit: impl FnOnce(&mut Goal) -> &mut Goal) {
        self.site.write(edit);
        self.await_state("Success");
        self.site.settle();
        self.gateways.iter().for_each(|gateway| drop(gateway.settle()));
        self.await_state("Success");
        self.await_paths(&VIPS, 1);
    }

    /// Waits until the application gateway's state has some text: at the controller, or else at the first gateway.
    #[track_caller]
    fn await_state(&self, text: &str) {
        let state = || {
            self.controllers.first().map_or_else(|| self.gateways[0].status(), Controller::status).state(SHOP)
        };
        let _shown = ShownOnPanic(&state);
        eventually(&format!("it says {text:?}"), || state().contains(text));
    }

    /// The properties of a certificate with these names.
    fn certificate(&self, names: &[&str]) -> serde_json::Value {
        json!({"data": self.authority.issue(names)})
    }

    /// curl's arguments with which it trusts the tenant's authority, and connects to this VIP whatever the name.
    fn through(&self, vip: &str) -> String {
        let vip = if vip.contains(':') { format!("[{vip}]") } else { vip.into() };
        format!("--cacert {} --connect-to ::{vip}:", self.authority.file().display())
    }

    /// What curl prints for a request from outside to the first VIP.
    #[track_caller]
    fn get(&self, arguments: &str) -> String {
        self.client.run(&format!("curl -gsS --max-time 20 {} {arguments}", self.through(VIPS[0]))).stdout()
    }

    /// The name of the back end that answers such a request.
    #[track_caller]
    fn server_of(&self, arguments: &str) -> String {
        self.get(arguments).lines().next().unwrap_or_default().into()
    }
}

struct ShownOnPanic<'a>(&'a dyn Fn() -> String);

impl Drop for ShownOnPanic<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("its state is: {}", self.0());
        }
    }
}

/// The one directory that a gateway has for its instance.
fn directory_of(gateway: &Host) -> std::path::PathBuf {
    std::fs::read_dir(gateway.directory("run").join("haproxy")).unwrap().next().unwrap().unwrap().path()
}

/// The process ID of the master of that instance's HAProxy.
fn master_of(gateway: &Host) -> nix::unistd::Pid {
    let socket =
        std::os::unix::net::UnixStream::connect(directory_of(gateway).join("run/master.sock")).unwrap();
    let peer = nix::sys::socket::getsockopt(&socket, nix::sys::socket::sockopt::PeerCredentials).unwrap();
    nix::unistd::Pid::from_raw(peer.pid())
}
