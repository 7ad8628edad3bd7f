//! Egress shaping with an HTB qdisc.

use std::collections::BTreeMap;

use netlink_packet_route::RouteNetlinkMessage::*;
use netlink_packet_route::tc::{TcAttribute, TcHandle, TcMessage, TcOption};
use nix::libc;
use rtnetlink::packet_core::{DefaultNla, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE, Nla, NlasIterator};
use southd_tables::kernel::MAJOR;
pub use southd_tables::kernel::{CLASSES, Class, Shape, class_id};

use crate::netlink::Netlink;
use crate::{Error, link};

/// The root class, from which all others borrow.
const ROOT_CLASS: u16 = 1;

const TCA_OPTIONS: u16 = 2;
const TCA_HTB_PARMS: u16 = 1;
const TCA_HTB_INIT: u16 = 2;
const TCA_HTB_RATE64: u16 = 6;
const TCA_HTB_CEIL64: u16 = 7;
const HTB_VERSION: u32 = 3;
const LINKLAYER_ETHERNET: u8 = 1;
/// The burst: 10 ms, in the scheduler's ticks of 64 ns. It makes up for a late timer.
const BURST: u32 = 10_000_000 / 64;
/// The size of the largest GSO packet.
const LARGEST_PACKET: u32 = 64 << 10;

/// The classes that the kernel should have for a shape.
pub(crate) fn held(shape: &Shape) -> Held {
    shape.classes.clone().into_iter().chain([(ROOT_CLASS, Class::at(shape.total))]).collect()
}

/// southd's classes on a link, by number, including the root.
pub(crate) type Held = BTreeMap<u16, Class>;

fn message(
    index: u32,
    parent: TcHandle,
    handle: TcHandle,
    kind: &str,
    options: Vec<(u16, Vec<u8>)>,
) -> TcMessage {
    let mut message = TcMessage::with_index(index.cast_signed());
    (message.header.parent, message.header.handle) = (parent, handle);
    message.attributes.push(TcAttribute::Kind(kind.into()));
    let options: Vec<_> =
        options.into_iter().map(|(kind, bytes)| TcOption::Other(DefaultNla::new(kind, bytes))).collect();
    message.attributes.extend((!options.is_empty()).then_some(TcAttribute::Options(options)));
    message
}

fn own(minor: u16) -> TcHandle {
    TcHandle { major: MAJOR, minor }
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_ne_bytes()).collect()
}

/// The netlink options of the class: `struct tc_htb_opt`, and the 64-bit rates.
fn options(class: Class) -> Vec<(u16, Vec<u8>)> {
    let spec = |rate: u64| {
        [u32::from_ne_bytes([0, LINKLAYER_ETHERNET, 0, 0]), 0, rate.try_into().unwrap_or(u32::MAX)]
    };
    let rest = [BURST, BURST, class.weight.saturating_mul(LARGEST_PACKET), 0, 0];
    vec![
        (TCA_HTB_PARMS, words(&[&spec(class.guaranteed)[..], &spec(class.most), &rest].concat())),
        (TCA_HTB_RATE64, class.guaranteed.to_ne_bytes().into()),
        (TCA_HTB_CEIL64, class.most.to_ne_bytes().into()),
    ]
}

fn parse_class(attributes: &[TcAttribute]) -> Option<Class> {
    let raw = attributes
        .iter()
        .find_map(|it| if let TcAttribute::Options(all) = it { all.first() } else { None })?;
    let mut bytes = vec![0; raw.value_len()];
    raw.emit_value(&mut bytes);
    let find = |kind| {
        NlasIterator::new(&bytes[..]).flatten().find(|nla| nla.kind() == kind).map(|nla| nla.value().to_vec())
    };
    let parameters = find(TCA_HTB_PARMS)?;
    let word = |index: usize| Some(u32::from_ne_bytes(*parameters.get(4 * index..)?.first_chunk()?));
    let rate = |wide, narrow| {
        find(wide)
            .and_then(|bytes| Some(u64::from_ne_bytes(*bytes.first_chunk()?)))
            .or(word(narrow).map(u64::from))
    };
    Some(Class {
        guaranteed: rate(TCA_HTB_RATE64, 2)?,
        most: rate(TCA_HTB_CEIL64, 5)?,
        weight: word(8)? / LARGEST_PACKET,
    })
}

async fn classes(netlink: &Netlink, index: u32) -> Result<impl Iterator<Item = (u16, TcMessage)>, Error> {
    let answers =
        netlink.dump("list the tc classes", GetTrafficClass(TcMessage::with_index(index.cast_signed())));
    Ok(answers.await?.into_iter().filter_map(|answer| match answer {
        NewTrafficClass(class) if class.header.handle.major == MAJOR => {
            Some((class.header.handle.minor, class))
        }
        _ => None,
    }))
}

pub(crate) async fn read(netlink: &Netlink, index: u32) -> Result<Held, Error> {
    let parse = |(minor, class): (u16, TcMessage)| {
        let found = parse_class(&class.attributes)?;
        // A class without its leaf qdisc gets weight 0, so that it differs from any desired class and is
        // rewritten.
        Some((
            minor,
            if minor == ROOT_CLASS || class.header.info != 0 { found } else { Class { weight: 0, ..found } },
        ))
    };
    Ok(classes(netlink, index).await?.filter_map(parse).collect())
}

/// The number of packets that each class has dropped.
pub(crate) async fn drops(netlink: &Netlink, index: u32) -> Result<BTreeMap<u16, u64>, Error> {
    let count = |attribute: &TcAttribute| {
        if let TcAttribute::Stats(all) = attribute { Some(all.drops.into()) } else { None }
    };
    Ok(classes(netlink, index)
        .await?
        .filter_map(|(minor, class)| Some((minor, class.attributes.iter().find_map(count)?)))
        .collect())
}

/// Changes a link's classes from `held` to `wanted`. Unchanged classes are not touched, and lose no packet.
pub(crate) async fn write(netlink: &Netlink, index: u32, held: &Held, wanted: &Held) -> Result<(), Error> {
    let root = |options| message(index, TcHandle::ROOT, own(0), "htb", options);
    if wanted.is_empty() {
        return netlink.change("remove the shaping qdisc", DelQueueDiscipline(root(Vec::new())), 0).await;
    }
    if held.is_empty() {
        let settings = vec![(TCA_HTB_INIT, words(&[HTB_VERSION, 10, (*CLASSES.start()).into(), 0, 0]))];
        // Another program's root qdisc stays, unless it is `noqueue`, which does nothing.
        let has_no_queue = link::get(netlink, index).await?.is_some_and(|link| link.has_no_queue);
        let flags = NLM_F_CREATE | if has_no_queue { NLM_F_REPLACE } else { NLM_F_EXCL };
        match netlink.change("add an HTB qdisc", NewQueueDiscipline(root(settings)), flags).await {
            Err(error) if error.errno() != Some(libc::EEXIST) => return Err(error),
            _ => {}
        }
    }
    let parent = |minor| own(if minor == ROOT_CLASS { 0 } else { ROOT_CLASS });
    for (&minor, class) in wanted.iter().filter(|(minor, class)| held.get(minor) != Some(class)) {
        let request = NewTrafficClass(message(index, parent(minor), own(minor), "htb", options(*class)));
        let taken = |error: Error| if error.errno() == Some(libc::ENOENT) { Error::RootQdisc } else { error };
        netlink.change("add an HTB class", request, NLM_F_CREATE).await.map_err(taken)?;
        if minor != ROOT_CLASS {
            // The queue holds 20 ms at the ceiling rate, and at least a few GSO packets.
            let bytes = (class.most / 50).clamp(3 * u64::from(LARGEST_PACKET), 16 << 20) as u32;
            let mut queue =
                message(index, own(minor), TcHandle { major: minor, minor: 0 }, "bfifo", Vec::new());
            queue.attributes.push(TcAttribute::Other(DefaultNla::new(TCA_OPTIONS, words(&[bytes]))));
            netlink
                .change("give a class its queue", NewQueueDiscipline(queue), NLM_F_CREATE | NLM_F_REPLACE)
                .await?;
        }
    }
    for &minor in held.keys().filter(|minor| !wanted.contains_key(minor)) {
        let request = DelTrafficClass(message(index, parent(minor), own(minor), "htb", Vec::new()));
        netlink.change("remove an HTB class", request, 0).await?;
    }
    Ok(())
}
