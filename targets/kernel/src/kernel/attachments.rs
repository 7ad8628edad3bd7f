//! Keeps what is attached to one link in its desired state: tc filters, an XDP program and HTB classes.

use super::Kernel;
use crate::filter::{self, Attached, Found};
use crate::{Error, Hooks, Program, Shape, link, shape, xdp};

impl Kernel {
    pub(super) async fn apply_hooks(
        &mut self,
        index: u32,
        hooks: Hooks<'_>,
        only_if_bare: bool,
    ) -> Result<(), Error> {
        let found = match self.attached.remove(&index) {
            Some(known) => known,
            None => filter::read(&self.netlink, index, self.priority).await?,
        };
        if found.own == hooks.ids() || (only_if_bare && found.own != Attached::default()) {
            self.attached.insert(index, found);
            return Ok(());
        }
        // A link that has become a port since it was read may just have been closed. Its event brings another step.
        if hooks.ids() == Attached::default() && self.has_new_alias(index).await? {
            return Ok(());
        }
        let is_stale =
            found.own.into_iter().zip(hooks.ids()).any(|(held, wanted)| held.is_some() && held != wanted);
        let written = filter::write(&self.netlink, index, self.priority, found.own, hooks).await;
        written.inspect_err(|error| self.has_stale_programs |= is_stale && !error.is_gone())?;
        self.attached.insert(index, Found { own: hooks.ids(), ..found });
        self.repairs += u64::from(self.written.insert(index, hooks.ids()) == Some(hooks.ids()));
        Ok(())
    }

    async fn has_new_alias(&self, index: u32) -> Result<bool, Error> {
        let now = link::get(&self.netlink, index).await?;
        Ok(now.zip(self.links.get(&index)).is_some_and(|(now, known)| now.alias != known.alias))
    }

    pub(super) async fn apply_xdp(&mut self, index: u32, wanted: Option<Program<'_>>) -> Result<(), Error> {
        let Some(link) = self.links.get_mut(&index) else { return Ok(()) };
        let is_own = link
            .xdp
            .is_none_or(|held| *self.xdp_owners.entry(held.id).or_insert_with(|| (self.is_own_xdp)(held.id)));
        match (link.xdp, wanted) {
            (_, Some(_)) if !is_own => return Err(Error::XdpTaken),
            (held, Some(program)) if held.map(|held| held.id) != Some(program.id) => {
                let attached = xdp::attach(&self.netlink, index, held, program).await;
                let (xdp, refusal) = attached.inspect_err(|_| self.has_stale_programs |= held.is_some())?;
                link.xdp = Some(xdp);
                let before = self.written_xdp.insert(index, (program.id, refusal));
                self.repairs += u64::from(before.is_some_and(|(id, _)| id == program.id));
            }
            (Some(held), None) if is_own => {
                xdp::detach(&self.netlink, index, held).await?;
                link.xdp = None;
            }
            _ => {}
        }
        Ok(())
    }

    pub(super) async fn apply_shape(&mut self, index: u32, wanted: Option<&Shape>) -> Result<(), Error> {
        let may_be_shaped =
            self.shapes.contains_key(&index) || self.links.get(&index).is_some_and(|link| link.has_htb);
        if wanted.is_none() && !may_be_shaped {
            return Ok(());
        }
        let held = match self.shapes.insert(index, None).flatten() {
            Some(held) => held,
            None => shape::read(&self.netlink, index).await?,
        };
        let wanted = wanted.map(crate::shape::held).unwrap_or_default();
        if held != wanted {
            shape::write(&self.netlink, index, &held, &wanted).await?;
        }
        self.shapes.insert(index, Some(wanted));
        Ok(())
    }
}
