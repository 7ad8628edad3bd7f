//! Looking at many resources without holding the fabric's lock for long.

use std::sync::Arc;
use std::time::{Duration, Instant};

use southd_protocol::{Document, Id, Kind};
use tokio::task::block_in_place;

use super::{Fabric, Shared};

/// A stride ends after this many resources, or after this long.
const STRIDE: usize = 1024;
const STRIDE_TIME: Duration = Duration::from_millis(2);

impl Fabric {
    /// Looks at some of the resources of a type that sort after `last`, and moves `last` on. Also says whether more follow.
    pub fn stride<T>(
        &self,
        kind: Kind,
        last: &mut Option<Id>,
        most: usize,
        look: impl Fn(&Self, &Arc<Document>) -> T,
    ) -> (Vec<T>, bool) {
        let (started, mut rest, mut found) =
            (Instant::now(), self.goal.after(kind, last.clone()), Vec::new());
        for document in rest.by_ref().take(most.min(STRIDE)) {
            found.push(look(self, document));
            *last = Some(document.reference.id.clone());
            if started.elapsed() > STRIDE_TIME {
                break;
            }
        }
        (found, rest.next().is_some())
    }
}

impl Shared {
    /// Looks at each resource of these types. `look` has the lock and `take` does not, and writes go on between strides.
    pub async fn scan<T>(
        &self,
        kinds: impl IntoIterator<Item = Kind>,
        look: impl Fn(&Fabric, &Arc<Document>) -> T,
        mut take: impl FnMut(T),
    ) {
        for kind in kinds {
            let (mut last, mut has_more) = (None, true);
            while has_more {
                let fabric = self.lock().await;
                has_more = block_in_place(|| {
                    let (found, has_more) = fabric.stride(kind, &mut last, usize::MAX, &look);
                    drop(fabric);
                    found.into_iter().for_each(&mut take);
                    has_more
                });
            }
        }
    }
}
