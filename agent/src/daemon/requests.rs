//! Answers the requests that come from commands, from the metrics server and from the controller.

use southd_daemon::Metrics;
use southd_plan::effective;
use southd_protocol::counters::describe;
use southd_protocol::diagnosis::{Answer, Inquiry};
use southd_protocol::status::{Observed, Report, ResourceReport, Status};
use southd_protocol::text::{OneLine, counted};
use southd_protocol::{Kind, ResourceRef};

use super::agent::{Agent, step};
use crate::Error;
use crate::config::{Config, Origin};
use crate::control::messages::{Question, Reply, Request};
use crate::control::reports::routing::{BgpReport, RouteReport};
use crate::control::reports::underlay::UnderlayInfo;
use crate::diagnosis::table_metrics;
use crate::diagnosis::trace::request::Subject;
use crate::diagnosis::view::View;
use crate::node::counters;
use crate::role::Role;
use crate::role::mux::Mux;

impl Agent {
    fn mux(&mut self) -> Result<&mut Mux, Error> {
        match &mut self.role {
            Role::Mux(mux) => Ok(mux),
            Role::Host(..) => {
                let role = if self.node.kind == Kind::Gateways { "gateway" } else { "host" };
                Err(Error::Incomplete(format!("{} is a {role}, and only a MUX can be drained", self.node)))
            }
        }
    }

    pub(super) async fn bgp(&self) -> Result<BgpReport, Error> {
        let (speaker, is_drained) = match &self.role {
            Role::Mux(mux) => (mux.speaker(), mux.is_drained()),
            _ if let Some(gateway) = self.role.gateway() => (&gateway.speaker, false),
            Role::Host(..) => {
                return Err(Error::Incomplete(format!(
                    "{} is a host, and only a MUX or a gateway speaks BGP",
                    self.node
                )));
            }
        };
        let held_vips = if let Role::Mux(mux) = &self.role { mux.held() } else { None };
        Ok(BgpReport {
            is_drained,
            held_vips,
            routes: speaker.routes().await,
            peers: speaker.summary().peers,
        })
    }

    /// The effective routes of a gateway's tenants, or of a host's networks.
    fn routes(&self) -> Vec<RouteReport> {
        let report = |(name, routes): (&ResourceRef, _)| RouteReport { resource_ref: name.clone(), routes };
        let networks = self
            .states
            .all()
            .keys()
            .filter(|it| it.kind == Kind::VirtualNetworks && self.node.kind == Kind::Servers);
        let networks = networks.map(|network| (network, effective::of_network(self.goal(), network)));
        self.role
            .tenants()
            .map(|(name, tenant)| (name, tenant.routes()))
            .chain(networks)
            .map(report)
            .collect()
    }

    /// Makes the change that a request asks for, before the next `reconcile`. Returns the request, to be answered after
    /// that, unless the change failed.
    pub fn prepare_for(&mut self, request: Request) -> Option<Request> {
        if let Question::Drain { undo } = request.question
            && let Err(error) = self.mux().and_then(|mux| mux.set_drained(!undo))
        {
            request.reply.send(Err::<(), _>(error));
            return None;
        }
        Some(request)
    }

    fn view(&self) -> View<'_> {
        View { step: step!(self), role: &self.role, states: self.states.all() }
    }

    pub async fn answer(&mut self, Request { question, reply }: Request, config: &Config) {
        match question {
            Question::Status => reply.send(Ok(self.report())),
            Question::Bgp => reply.send(self.bgp().await),
            Question::Routes => reply.send(Ok(self.routes())),
            Question::Rules { nic } => reply.send(self.view().rules(&nic)),
            Question::Drain { .. } => reply.send(self.mux().map(|mux| mux.speaker().summary().peers)),
            Question::Ports => reply.send(self.view().ports()),
            Question::Counters => reply.send(Ok(counters::sorted(&self.counters()))),
            Question::Drops { cursor, nic } => {
                let view = View { step: step!(self), role: &self.role, states: self.states.all() };
                reply.send(self.drops.since(&view, cursor, nic.as_ref()))
            }
            Question::Flows(query) => reply.send(self.view().flows(&query)),
            Question::Trace(packet) => {
                let tracer = self.view().tracer(Subject::Trace(packet));
                reply.send_later(|| tracer?())
            }
            Question::UnderlayInfo => reply.send(Ok(self.underlay_info(config))),
            Question::Goal => reply.send(Ok(self.view().public_goal())),
            Question::Metrics => reply.send(Ok(self.metrics(config).encode())),
            Question::Health => reply.send(Ok("ok\n")),
            Question::Readiness => reply.send(self.readiness()),
            Question::Inquiry(inquiry) => self.answer_controller(inquiry, reply),
        }
    }

    pub(super) fn underlay_info(&self, config: &Config) -> UnderlayInfo {
        let announced =
            self.role.held_addresses(&step!(self)).served.iter().map(|route| route.address).collect();
        UnderlayInfo { announced, ..self.view().underlay_info(config) }
    }

    fn answer_controller(&self, inquiry: Inquiry, reply: Reply) {
        let tracer = match inquiry {
            Inquiry::Send(packet) => self.view().tracer(Subject::Send(packet)),
            Inquiry::Receive(onward) => self.view().tracer(Subject::Receive(onward)),
            Inquiry::Balancing => return reply.send(self.view().balancing()),
            Inquiry::State => return reply.send(Ok(self.view().state())),
            Inquiry::Unknown => Err(Error::Usage("this release does not know that inquiry".into())),
        };
        reply.send_later(|| Ok(Answer::Hop(Box::new(tracer?()?))));
    }

    /// The answer to a readiness check. A node is ready while it forwards by some goal, even a stale one.
    pub(super) fn readiness(&self) -> Result<&'static str, Error> {
        let state = self.states.all().get(&self.node).filter(|state| state.status == Status::Failure);
        match state.and_then(|state| state.detailed_info.first()) {
            Some(detail) => Err(Error::Incomplete(OneLine(&detail.message).to_string())),
            None if !step!(self).has_goal => Err(Error::Incomplete("it is waiting for its goal".into())),
            None => Ok("ok\n"),
        }
    }

    /// One line for `systemctl status`.
    pub fn summary(&self) -> String {
        let failed = self.states.failures();
        let source = if self.is_current() { "" } else { "; its goal's source is away or unreadable" };
        format!("{}: {}, {failed} failed{source}", self.node, counted(self.states.all().len(), "resource"))
    }

    pub(super) fn metrics(&mut self, config: &Config) -> Metrics {
        let mut metrics = Metrics::of_process("southd_build_info", &[("node", &self.node)]);
        metrics.counter(
            "southd_reconciles",
            "Steps from the goal to the kernel.",
            &[],
            self.reconcile_totals.0,
        );
        metrics.seconds(
            "southd_reconcile_seconds",
            "The time that those steps took.",
            self.reconcile_totals.1,
        );
        metrics.gauge("southd_flows_limit", "The size of the flow table.", &[], config.max_flows.into());
        if let Origin::Controller { tls_dir, .. } = &config.origin {
            metrics.certificates(southd_channel::expiries(tls_dir));
        }
        self.add_role_metrics(&mut metrics);
        table_metrics::add_metrics(&mut metrics, &step!(self), &self.networks, &self.usage());
        metrics
    }

    /// Adds the metrics of its resources, counters and BGP sessions.
    pub(super) fn add_role_metrics(&mut self, metrics: &mut Metrics) {
        let counters = counters::sorted(&self.counters());
        self.view().add_metrics(metrics, &counters);
    }

    pub(super) fn report(&mut self) -> Report {
        let (counters, mut tenants) = (self.counters(), self.tenant_states());
        let resources = self.states.all().iter().map(|(reference, state)| {
            let counters = counters.get(reference).map(|counts| describe(counts)).unwrap_or_default();
            ResourceReport {
                resource_ref: reference.clone(),
                properties: Observed {
                    configuration_state: state.clone(),
                    counters,
                    tenant: tenants.remove(reference),
                },
            }
        });
        let revision = self.position.as_ref().map_or(0, |position| position.revision);
        Report { node: Some(self.node.clone()), revision, resources: resources.collect() }
    }
}
