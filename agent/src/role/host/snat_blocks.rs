//! Gives ports their blocks for SNAT from the host's own address, and takes them away.

use std::collections::BTreeSet;

use southd_kernel::Kernel;
use southd_plan::{Facts, free_snat_blocks};
use southd_tables::kernel::PortTags;

/// Makes the ports with the indexes `wanted` the only ones that have a block, as far as there are blocks. Returns
/// whether that was so already.
pub async fn assign(wanted: &BTreeSet<u32>, facts: &Facts, kernel: &mut Kernel) -> bool {
    let block_of = |index: &u32| facts.port_tags.get(index)?.snat_block;
    let unwanted = facts.port_tags.keys().filter(|index| !wanted.contains(index));
    let mut changes: Vec<_> = unwanted.filter_map(|index| Some((*index, block_of(index)?, false))).collect();
    let lacking = wanted.iter().filter(|index| block_of(index).is_none());
    changes.extend(lacking.zip(free_snat_blocks(facts)).map(|(index, block)| (*index, block, true)));
    for (index, block, is_wanted) in &changes {
        if let Err(error) = kernel.set_tag(*index, &PortTags::snat_tag(*block), *is_wanted).await {
            // The facts may be older than the last call's own change. If another port has the block, they soon show it.
            if !error.is_existing() {
                tracing::warn!("interface {index}: {error}");
            }
        }
    }
    changes.is_empty()
}
