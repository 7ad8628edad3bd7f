//! Checks that the kernel loads southd's BPF programs, and has the kinds of device that southd makes.
//!
//! Distributions backport BPF features, so the version number says little and each feature is tried.

use std::path::Path;

use nix::sys::statfs::{BPF_FS_MAGIC, statfs};
use southd_kernel::{Desired, Hooks, Kernel, Namespace};
use southd_mux::Mux;
use southd_protocol::{Kind, ResourceRef};
use southd_vswitch::{Hook, Switch};

use super::report::Checklist;
use crate::Error;
use crate::node::machine::kernel_release;
use crate::role::programs::attachable;

/// The kinds of device that only some goals need. Each has its kernel module, its purpose, and whether only gateways
/// usually need it.
const DEVICES: [(&str, &str, &str, bool); 5] = [
    ("veth", "veth", "DNS, health checks, QoS and gateways", false),
    ("macvlan", "macvlan", "untagged L3 connections", true),
    ("vlan", "8021q", "L3 connections on VLANs", true),
    ("gre", "ip_gre", "GRE connections", true),
    ("xfrm", "xfrm_interface", "IPsec and encrypted networks", true),
];

/// Whether the directory, or its nearest existing parent, is on a BPF file system.
fn is_on_bpffs(directory: &Path) -> bool {
    let nearest =
        std::path::absolute(directory).ok().and_then(|path| path.ancestors().find_map(|it| statfs(it).ok()));
    nearest.is_some_and(|found| found.filesystem_type() == BPF_FS_MAGIC)
}

/// Tries the programs and devices in a new network namespace, and returns the kinds of device that are missing. The
/// programs need not be loaded if an agent is running, which shows that they load.
fn try_out(loads_programs: bool, is_mux: bool) -> Result<Vec<&'static str>, Error> {
    let attempt = async {
        if loads_programs {
            if is_mux {
                Mux::<ResourceRef>::load(None, 64)?;
            }
            let switch = Switch::<ResourceRef>::load(None, 64)?;
            let hooks = Hooks { ingress: Some(attachable(switch.program(Hook::FromTunnel))), egress: None };
            let desired = Desired { tunnel: Some(hooks), ..Desired::default() };
            let outcomes = Kernel::open(|_| false).await?.apply(&desired).await;
            outcomes.tunnel.map_or(Ok(()), |cause| Err(Error::Incomplete(cause)))?;
        }
        Ok(southd_kernel::unknown_kinds(&DEVICES.map(|device| device.0)).await?)
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    Namespace::create().map_err(southd_kernel::Error::Namespace)?.within(|| runtime.block_on(attempt))?
}

pub(super) async fn examine(
    checklist: &mut Checklist,
    bpf_dir: &Path,
    node: Option<&ResourceRef>,
    is_running: bool,
) {
    let (checklist, release) = (checklist.of("kernel"), kernel_release());
    // A running agent has pinned its maps. It may have another `--bpf-dir` than this process, or other mounts.
    if !is_running && !is_on_bpffs(bpf_dir) {
        checklist.fail(format!("{bpf_dir:?} is not on a BPF file system"), "`mount -t bpf bpf /sys/fs/bpf`");
    }
    let is_mux = node.is_some_and(|node| node.kind == Kind::LoadBalancerMuxes);
    let tried =
        tokio::task::spawn_blocking(move || try_out(!is_running, is_mux)).await.map_err(std::io::Error::from);
    let unknown = tried.map_err(Error::from).flatten().unwrap_or_else(|error| {
        checklist.fail(
            error.to_string(),
            "use a kernel that has the BPF features of Linux 6.1, and the modules vxlan, sch_ingress and cls_bpf",
        );
        Vec::new()
    });
    checklist.otherwise(format!("Linux {release} takes the programs, and has VXLAN and a BPF file system"));
    let is_gateway = node.is_some_and(|node| node.kind == Kind::Gateways);
    for (kind, module, purpose, is_gateways) in
        DEVICES.into_iter().filter(|device| unknown.contains(&device.0))
    {
        let message = format!("it has no {kind} devices, which {purpose} need");
        if is_gateway || !is_gateways {
            checklist.warn(message, format!("if you use those, install the module {module}"));
        } else if kind == "xfrm" {
            checklist.ok(format!("{message}; status says so if the goal has any"));
        }
    }
}
