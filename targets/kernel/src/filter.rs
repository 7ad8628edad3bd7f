//! Attaches tc BPF filters to a link's clsact qdisc. Unlike tcx links, these work on Linux 6.1 and outlive
//! the process.

use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_route::RouteNetlinkMessage::*;
use netlink_packet_route::tc::{TcAttribute, TcBpfFlags, TcFilterBpfOption, TcHandle, TcMessage, TcOption};
use nix::libc;
use rtnetlink::packet_core::{DefaultNla, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};

use crate::Error;
use crate::netlink::Netlink;

/// The handle that identifies a filter as southd's.
const HANDLE: u32 = 0x5344;

/// The tc priority of a set of filters. Several parts of one agent may each have a filter on a link, and the lowest
/// number runs first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Priority {
    /// The responder for ARP and neighbour discovery.
    Announcer = 81,
    /// A MUX that shares its machine with a host.
    HostedMux = 82,
    /// The node's own role.
    Main = 83,
}

/// A loaded BPF program.
#[derive(Clone, Copy)]
pub struct Program<'a> {
    pub name: &'a str,
    pub id: u32,
    pub fd: BorrowedFd<'a>,
}

/// The tc programs for one link.
#[derive(Clone, Copy, Default)]
pub struct Hooks<'a> {
    pub ingress: Option<Program<'a>>,
    pub egress: Option<Program<'a>>,
}

/// The identifiers of the programs in southd's filters on a link: ingress, then egress.
pub(crate) type Attached = [Option<u32>; 2];

/// Stands for the identifier of the filter that `close` attaches, which has none.
const CLOSED: u32 = 0;

const SIDES: [u16; 2] = [TcHandle::MIN_INGRESS, TcHandle::MIN_EGRESS];

impl<'a> Hooks<'a> {
    pub(crate) fn sides(self) -> [Option<Program<'a>>; 2] {
        [self.ingress, self.egress]
    }

    pub(crate) fn ids(self) -> Attached {
        self.sides().map(|program| Some(program?.id))
    }
}

fn on_side(index: u32, side: u16) -> TcMessage {
    let mut message = TcMessage::with_index(index.cast_signed());
    message.header.parent = TcHandle { major: u16::MAX, minor: side };
    message
}

fn own_filter(index: u32, side: u16, priority: Priority) -> TcMessage {
    let mut message = on_side(index, side);
    message.header.handle = HANDLE.into();
    message.header.info = (priority as u32) << 16 | u32::from((libc::ETH_P_ALL as u16).to_be());
    message.attributes.push(TcAttribute::Kind("bpf".into()));
    message
}

fn clsact(index: u32) -> TcMessage {
    let mut message = TcMessage::with_index(index.cast_signed());
    message.header.parent = TcHandle::CLSACT;
    message.header.handle = TcHandle { major: u16::MAX, minor: 0 };
    message.attributes.push(TcAttribute::Kind("clsact".into()));
    message
}

async fn filters(netlink: &Netlink, index: u32, side: u16) -> Result<impl Iterator<Item = TcMessage>, Error> {
    let answers = netlink.dump("list the tc filters", GetTrafficFilter(on_side(index, side))).await?;
    Ok(answers
        .into_iter()
        .filter_map(|answer| if let NewTrafficFilter(filter) = answer { Some(filter) } else { None }))
}

/// The tc filters that were found on a link.
#[derive(Clone, Copy, Default)]
pub(crate) struct Found {
    pub own: Attached,
    /// Whether a filter that is not southd's comes first on ingress, and so can take packets away.
    pub is_preceded: bool,
}

pub(crate) async fn read(netlink: &Netlink, index: u32, priority: Priority) -> Result<Found, Error> {
    let mut found = Found::default();
    for (side, id) in SIDES.into_iter().zip(&mut found.own) {
        let all: Vec<_> = filters(netlink, index, side).await?.collect();
        let priority_of = |filter: &TcMessage| filter.header.info >> 16;
        let of_southd = || all.iter().filter(|filter| filter.header.handle == HANDLE.into());
        let mut earlier = all.iter().map(priority_of).filter(|other| *other < priority as u32);
        found.is_preceded |= side == TcHandle::MIN_INGRESS
            && earlier.any(|other| of_southd().all(|it| priority_of(it) != other));
        let own = of_southd().filter(|filter| priority_of(filter) == priority as u32).cloned();
        let has_own = own.clone().next().is_some();
        let attributes = own.flat_map(|filter| filter.attributes);
        let mut options = attributes.flat_map(|attribute| match attribute {
            TcAttribute::Options(options) => options,
            _ => Vec::new(),
        });
        *id = options.find_map(|option| match option {
            TcOption::Bpf(TcFilterBpfOption::ProgId(id)) => Some(id),
            _ => None,
        });
        *id = id.or(has_own.then_some(CLOSED));
    }
    Ok(found)
}

/// Adds a clsact qdisc unless the link has one. It must cause no netlink event when it changes nothing, or a
/// failed attempt would wake the agent's loop to retry at once.
async fn ensure_qdisc(netlink: &Netlink, index: u32) -> Result<(), Error> {
    let action = "add a clsact qdisc";
    match netlink.change(action, NewQueueDiscipline(clsact(index)), NLM_F_CREATE | NLM_F_EXCL).await {
        Err(error) if error.errno() == Some(libc::EEXIST) => {
            let qdiscs = netlink.dump("list the qdiscs", GetQueueDiscipline(TcMessage::default())).await?;
            let is_ingress = |qdisc: &TcMessage| {
                qdisc.header.index == index.cast_signed()
                    && qdisc.attributes.contains(&TcAttribute::Kind("ingress".into()))
            };
            let found =
                qdiscs.iter().any(|answer| matches!(answer, NewQueueDiscipline(qdisc) if is_ingress(qdisc)));
            if found { Err(Error::IngressQdisc) } else { Ok(()) }
        }
        result => result,
    }
}

/// Makes a port drop all packets, unless it has southd's filters already. The agent replaces this with its programs.
pub(crate) async fn close(netlink: &Netlink, index: u32) -> Result<(), Error> {
    const TCA_BPF_OPS_LEN: u16 = 4;
    const TCA_BPF_OPS: u16 = 5;
    const TC_ACT_SHOT: u32 = 2;
    // An `ingress` qdisc takes the filter too. The agent then reports that it is in the way.
    match ensure_qdisc(netlink, index).await {
        Err(Error::IngressQdisc) => {}
        result => result?,
    }
    // One instruction of classic BPF, which needs no program to be loaded.
    let drop_all = [&(libc::BPF_RET as u16).to_ne_bytes()[..], &[0, 0], &TC_ACT_SHOT.to_ne_bytes()].concat();
    for side in SIDES {
        let mut message = own_filter(index, side, Priority::Main);
        let options = [
            TcFilterBpfOption::Other(DefaultNla::new(TCA_BPF_OPS_LEN, 1u16.to_ne_bytes().into())),
            TcFilterBpfOption::Other(DefaultNla::new(TCA_BPF_OPS, drop_all.clone())),
            TcFilterBpfOption::Flags(TcBpfFlags::DirectAction),
        ];
        message.attributes.push(TcAttribute::Options(options.map(TcOption::Bpf).into()));
        match netlink.change("close the port", NewTrafficFilter(message), NLM_F_CREATE | NLM_F_EXCL).await {
            Err(error) if error.errno() == Some(libc::EEXIST) => {}
            result => result?,
        }
    }
    Ok(())
}

/// Changes a link's filters from `attached` to `hooks`. Each program is replaced atomically.
pub(crate) async fn write(
    netlink: &Netlink,
    index: u32,
    priority: Priority,
    attached: Attached,
    hooks: Hooks<'_>,
) -> Result<(), Error> {
    if attached.iter().flatten().all(|id| *id == CLOSED) && hooks.ids() != Attached::default() {
        ensure_qdisc(netlink, index).await?;
    }
    for ((side, held), wanted) in SIDES.into_iter().zip(attached).zip(hooks.sides()) {
        let mut message = own_filter(index, side, priority);
        match wanted {
            Some(program) if held != Some(program.id) => {
                let options = [
                    TcFilterBpfOption::ProgFd(program.fd.as_raw_fd().cast_unsigned()),
                    TcFilterBpfOption::ProgName(format!("southd:{}", program.name)),
                    TcFilterBpfOption::Flags(TcBpfFlags::DirectAction),
                ];
                message.attributes.push(TcAttribute::Options(options.map(TcOption::Bpf).into()));
                netlink
                    .change("attach a tc filter", NewTrafficFilter(message), NLM_F_CREATE | NLM_F_REPLACE)
                    .await?;
            }
            None if held.is_some() => {
                netlink.change("remove a tc filter", DelTrafficFilter(message), 0).await?
            }
            _ => {}
        }
    }
    if hooks.ids() != Attached::default() { Ok(()) } else { remove_empty_qdisc(netlink, index).await }
}

async fn remove_empty_qdisc(netlink: &Netlink, index: u32) -> Result<(), Error> {
    for side in SIDES {
        if filters(netlink, index, side).await?.next().is_some() {
            return Ok(());
        }
    }
    netlink.change("remove the clsact qdisc", DelQueueDiscipline(clsact(index)), 0).await
}
