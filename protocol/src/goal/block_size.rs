//! The size of a load balancer's SNAT port blocks, chosen so that lowering it moves no block.
//!
//! Blocks lie end to end from port 1024. Those of 1,008 ports keep their first ports at a size of 504 or 336, but not
//! at 512. So the size in force is the largest that is not above `outboundPortsPerBackend`, and that keeps them all.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::{Derived, Goal};
use crate::read::Entry;
use crate::resources::load_balancer::{BLOCK_SIZE, SMALLEST_BLOCK, is_block_start};
use crate::resources::{LoadBalancer, Nic, Typed};
use crate::{Document, Kind, ResourceRef};

/// Gives the load balancers among `documents` their sizes. The blocks of NICs that are `going` do not count.
pub(super) fn allocate(documents: &mut [Arc<Document>], held: &Goal, going: &[ResourceRef]) -> Vec<Derived> {
    let mut derived = Vec::new();
    let in_use = blocks_in_use(documents, held, going);
    for document in documents {
        let (reference, Some(new)) = (&document.reference, LoadBalancer::of(&document.resource)) else {
            continue;
        };
        let size = choose(new, held.get(reference), in_use.get(reference).unwrap_or(&BTreeSet::new()));
        let value = Derived::of(reference, BLOCK_SIZE, size.into());
        if size != new.block_size
            && let Entry::Valid(filled) = document.edited(|json| value.write(json))
        {
            *document = filled;
            derived.push(value);
        }
    }
    derived
}

/// The first ports of the blocks that each load balancer among `documents` has given out.
fn blocks_in_use(
    documents: &[Arc<Document>],
    held: &Goal,
    going: &[ResourceRef],
) -> HashMap<ResourceRef, BTreeSet<u16>> {
    let balancers = documents.iter().filter(|document| document.reference.kind == Kind::LoadBalancers);
    let mut in_use: HashMap<_, _> = balancers.map(|it| (it.reference.clone(), BTreeSet::new())).collect();
    if in_use.is_empty() {
        return in_use;
    }
    let of_subnets =
        in_use.keys().filter_map(|it| held.get::<LoadBalancer>(it)).flat_map(LoadBalancer::snat_networks);
    let mut nics: HashMap<_, _> =
        in_use.keys().chain(of_subnets).flat_map(|named| held.nics_of(named)).collect();
    nics.extend(documents.iter().filter_map(|it| Some((&it.reference, Nic::of(&it.resource)?))));
    going.iter().for_each(|gone| _ = nics.remove(gone));
    let firsts = |nic: &Nic, balancer: &ResourceRef| -> Vec<_> {
        let blocks = nic.ip_configurations.iter().flat_map(|ip| ip.port_blocks());
        blocks.filter(|block| block.frontend.parent == *balancer).map(|block| block.first).collect()
    };
    for (reference, nic) in nics {
        let of_blocks =
            nic.ip_configurations.iter().flat_map(|ip| ip.port_blocks()).map(|block| &block.frontend.parent);
        let of_subnets = nic.network().into_iter().flat_map(|network| held.snat_balancers(network));
        let of_blocks = of_blocks.filter(|_| nic.ip_configurations.iter().all(|ip| ip.pools().is_empty()));
        for balancer in nic.balancers().chain(of_subnets).chain(of_blocks) {
            let Some(all) = in_use.get_mut(balancer) else { continue };
            // A NIC that is written again without its blocks keeps them.
            let written = Some(firsts(nic, balancer)).filter(|written| !written.is_empty());
            all.extend(
                written.or_else(|| Some(firsts(held.get(reference)?, balancer))).into_iter().flatten(),
            );
        }
    }
    in_use
}

/// The block size for a load balancer whose blocks begin at the ports that are `in_use`.
fn choose(new: &LoadBalancer, old: Option<&LoadBalancer>, in_use: &BTreeSet<u16>) -> u16 {
    let asked = new.ports_per_backend;
    let keeps_all = |size: &u16| in_use.iter().all(|first| is_block_start(*first, *size));
    let largest_from = |least: u16| (least.max(SMALLEST_BLOCK)..=asked).rev().find(keeps_all);
    // A client that read the load balancer, and changed the size that it asks for, sends the old size back too.
    let is_stale = old.is_some_and(|old| old.ports_per_backend != asked && old.block_size == new.block_size);
    match old {
        _ if new.block_size < asked && !is_stale => new.block_size,
        _ if keeps_all(&asked) => asked,
        Some(old) if old.ports_per_backend == asked => old.block_size,
        // A block cannot grow where it is, so those that do not fit the larger size move.
        Some(old) if old.ports_per_backend < asked => asked,
        Some(old) => largest_from(0).unwrap_or(old.block_size),
        // Files do not say which size their blocks were made for. If they fit only half the size or less, the size has been raised.
        None => largest_from(asked / 2 + 1).or(Some(new.block_size).filter(keeps_all)).unwrap_or(asked),
    }
}
