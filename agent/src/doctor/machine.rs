//! The kernel: its version, its devices, and whether it takes the programs.

use std::path::Path;

use nix::sys::statfs::{BPF_FS_MAGIC, statfs};
use southd_kernel::{Desired, Hooks, Kernel, Namespace};
use southd_protocol::{Kind, ResourceRef};
use southd_vswitch::{Hook, Switch};

use super::Chart;
use crate::Error;
use crate::role::attachable;

const OLDEST: (u32, u32) = (6, 1);
/// Kinds of device that only some goals need, each with its module, what it is for, and whether that is a gateway's.
const DEVICES: [(&str, &str, &str, bool); 5] = [
    ("veth", "veth", "DNS, probes, QoS and gateways", false),
    ("macvlan", "macvlan", "untagged L3 connections", true),
    ("vlan", "8021q", "L3 connections on VLANs", true),
    ("gre", "ip_gre", "GRE connections", true),
    ("xfrm", "xfrm_interface", "IPsec and encrypted networks", true),
];

pub fn kernel_release() -> String {
    std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default().trim().into()
}

fn is_too_old(release: &str) -> bool {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse().unwrap_or(0));
    numbers.next().zip(numbers.next()).is_none_or(|version| version < OLDEST)
}

/// In a namespace of its own, so it changes nothing. A running agent has shown that the programs load.
fn try_out(loads_programs: bool) -> Result<Vec<&'static str>, Error> {
    let attempt = async {
        if loads_programs {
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

pub(super) async fn examine(chart: &mut Chart, bpf_dir: &Path, node: Option<&ResourceRef>, is_running: bool) {
    let (chart, release) = (chart.of("kernel"), kernel_release());
    if is_too_old(&release) {
        chart.fail(
            format!("Linux {release} is older than {}.{}", OLDEST.0, OLDEST.1),
            "install a newer kernel",
        );
    }
    let nearest =
        std::path::absolute(bpf_dir).ok().and_then(|path| path.ancestors().find_map(|it| statfs(it).ok()));
    if nearest.is_none_or(|found| found.filesystem_type() != BPF_FS_MAGIC) {
        chart.fail(format!("{bpf_dir:?} is not on a BPF file system"), "`mount -t bpf bpf /sys/fs/bpf`");
    }
    let tried = tokio::task::spawn_blocking(move || try_out(!is_running)).await.map_err(std::io::Error::from);
    let unknown = tried.map_err(Error::from).flatten().unwrap_or_else(|error| {
        chart.fail(
            error.to_string(),
            "use a kernel that has BPF, and the modules vxlan, sch_ingress and cls_bpf",
        );
        Vec::new()
    });
    chart.otherwise(format!("Linux {release} takes the programs, and has VXLAN and a BPF file system"));
    let is_gateway = node.is_some_and(|node| node.kind == Kind::Gateways);
    for (kind, module, purpose, is_gateways) in
        DEVICES.into_iter().filter(|device| unknown.contains(&device.0))
    {
        let message = format!("it has no {kind} devices, which {purpose} need");
        if is_gateway || !is_gateways {
            chart.warn(message, format!("if you use those, install the module {module}"));
        } else if kind == "xfrm" {
            chart.ok(format!("{message}; status says so if the goal has any"));
        }
    }
}

#[test]
fn releases_compare_by_number() {
    let old = ["5.15.0-91-generic", "6.0.19", "4.19", ""].map(is_too_old);
    assert_eq!((old, ["6.1.0-18-amd64", "6.10.2", "10.0"].map(is_too_old)), ([true; 4], [false; 3]));
}
