//! The running state of one virtual gateway: its plan, the state of its connections, its BGP router, and the routes
//! that follow from those.

use std::sync::Arc;
use std::time::{Duration, Instant};

use southd_bgp::Speaker;
use southd_kernel::{Faults, Namespace, TenantNetns};
use southd_plan::effective::EffectiveRoute;
use southd_plan::tenant::{Down, Routing, TenantPlan};
use southd_protocol::tenant_state::LearnedRoutes;

use super::connection::ConnectionStatus;

/// After a restart or a failover, the routes that were learned before are kept for this long, or until every BGP peer
/// has sent its own.
const WARM_UP: Duration = Duration::from_secs(30);

/// What a tenant's namespace depends on, besides its plan.
#[derive(PartialEq)]
struct Inputs {
    mtu: u32,
    is_open: bool,
    is_warm: bool,
    down: Down,
}

pub struct Tenant {
    pub plan: TenantPlan,
    /// The state of each of the plan's connections, in the same order.
    pub connection_states: Vec<ConnectionStatus>,
    pub faults: Faults,
    pub netns: Arc<TenantNetns>,
    pub routing: Routing,
    /// The routes learned by BGP, while they differ from those that the controller has.
    pub unreported_routes: Option<Arc<LearnedRoutes>>,
    pub speaker: Option<Speaker>,
    inputs: Option<(Inputs, Arc<[southd_bgp::Route]>)>,
    started: Instant,
}

impl Tenant {
    pub fn new() -> Self {
        Self {
            plan: TenantPlan::default(),
            connection_states: Vec::new(),
            faults: Faults::default(),
            netns: Arc::default(),
            routing: Routing::default(),
            unreported_routes: None,
            speaker: None,
            inputs: None,
            started: Instant::now(),
        }
    }

    /// Takes a new plan. A connection whose device is unchanged keeps its state.
    pub fn follow(&mut self, plan: TenantPlan) {
        if plan == self.plan {
            return;
        }
        let before = |link: &String| {
            self.plan.connections.iter().zip(&self.connection_states).find(|(it, _)| it.link == *link)
        };
        self.connection_states = plan
            .connections
            .iter()
            .map(|it| before(&it.link).map(|it| it.1.clone()).unwrap_or_default())
            .collect();
        if plan.speaker.is_none() {
            self.stop_speaker();
        }
        (self.plan, self.inputs) = (plan, None);
    }

    /// Stops its BGP router in a way that makes the peers drop its routes at once.
    pub fn stop_speaker(&mut self) {
        self.speaker.take().into_iter().for_each(|speaker| speaker.apply(Default::default()));
    }

    /// Whether `WARM_UP` has ended, so that `assemble` must run again though no input changed.
    pub fn is_due(&self) -> bool {
        self.netns.keeps_learned && self.started.elapsed() > WARM_UP
    }

    /// Works out the desired namespace, `netns`, and the next hops that the BGP router can resolve.
    pub fn assemble(&mut self, mtu: u32, is_open: bool) {
        let summary = self.speaker.as_ref().map(Speaker::summary).unwrap_or_default();
        let was_warm = self.netns.mtu != 0 && !self.netns.keeps_learned;
        let has_heard_all = summary.is_warm && !summary.peers.is_empty();
        let is_warm =
            was_warm || has_heard_all || self.plan.speaker.is_none() || self.started.elapsed() > WARM_UP;
        let down = (0..).zip(&self.connection_states).flat_map(|(index, state)| {
            state
                .silent()
                .map(Some)
                .chain(state.condition.is_down().then_some(None))
                .map(move |hop| (index, hop))
        });
        let inputs = Inputs { mtu, is_open, is_warm, down: Down(down.collect()) };
        if self.inputs.as_ref().is_some_and(|(held, best)| {
            *held == inputs && (Arc::ptr_eq(best, &summary.best) || best.len() + summary.best.len() == 0)
        }) {
            return;
        }
        self.routing = Routing::configured(&self.plan, &inputs.down);
        self.routing.learn(&self.plan, &inputs.down, &summary.best, is_warm);
        self.unreported_routes = self.routing.news(&self.plan).map(Arc::new);
        let routes = self.routing.paths(&self.plan);
        self.netns =
            Arc::new(TenantNetns { is_open, routes, keeps_learned: !is_warm, ..self.plan.netns(mtu) });
        self.inputs = Some((inputs, summary.best));
        self.update_speaker();
    }

    /// Starts its BGP router once its namespace forwards, so that no route is announced early.
    pub fn start_speaker(&mut self, home: &Namespace) {
        if self.speaker.is_none()
            && self.plan.speaker.is_some()
            && self.netns.is_open
            && self.faults.whole.is_none()
        {
            match home.within(Speaker::start).flatten() {
                Ok(speaker) => self.speaker = Some(speaker),
                Err(error) => self.faults.whole = Some(format!("cannot start its BGP router: {error}")),
            }
            self.update_speaker();
        }
    }

    fn update_speaker(&self) {
        if let (Some(speaker), Some(desired), Some((inputs, _))) =
            (&self.speaker, &self.plan.speaker, &self.inputs)
        {
            speaker.apply(southd_bgp::Desired {
                resolvable: Some(self.routing.resolvable(&inputs.down)),
                ..desired.clone()
            });
        }
    }

    pub fn routes(&self) -> Vec<EffectiveRoute> {
        self.routing.effective(&self.plan)
    }
}
