//! Plans one instance of an application gateway: its namespace, and the proxy in it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use southd_protocol::goal::Goal;
use southd_protocol::resources::application_gateway::{BackendSettings, Pem, Route, Rule};
use southd_protocol::resources::{ApplicationGateway, Nic, VirtualNetwork};
use southd_protocol::{Id, ResourceRef};
use southd_tables::kernel::{self, INSIDE, TenantNetns};
use southd_tables::proxy::{self, Action, Check, Path, Pool, Proxy, Site};

use crate::sites::port_name;

/// The seconds between the checks of back ends that have no probe.
const CONNECT_INTERVAL: u32 = 5;

#[derive(Debug, PartialEq)]
#[non_exhaustive]
pub struct InstancePlan {
    /// The application gateway.
    pub owner: ResourceRef,
    /// The name of its namespace, and of its port.
    pub name: String,
    /// Its namespace, with no MTU yet.
    pub netns: TenantNetns,
    pub proxy: Arc<Proxy>,
    /// The identifier of the pool that each of the proxy's pools has the members of.
    pub pools: BTreeMap<u64, Id>,
    /// The back ends that are NICs.
    pub nics: BTreeMap<IpAddr, ResourceRef>,
    /// Why a part of the application gateway does not work.
    pub gaps: BTreeSet<String>,
}

fn pem(text: &Pem) -> proxy::Pem {
    proxy::Pem(text.0.clone())
}

fn check_of(settings: &BackendSettings) -> Check {
    let probe = settings.probe.as_deref();
    Check {
        port: probe.and_then(|it| it.port),
        uses_tls: probe.map_or(settings.protocol, |it| it.protocol).uses_tls(),
        host: probe.and_then(|it| it.host.clone()).or_else(|| settings.host.clone()),
        request: probe.filter(|it| it.protocol.is_http()).map(|it| (it.path.clone(), it.statuses.clone())),
        interval: probe.map_or(CONNECT_INTERVAL, |it| it.interval),
        timeout: probe.map_or(CONNECT_INTERVAL, |it| it.timeout),
        count: probe.map_or(2, |it| it.count),
    }
}

/// The namespace of an instance's NIC: its addresses, and a default route in each of their families.
fn netns_of(name: &Id, nic: &Nic, network: &VirtualNetwork) -> Option<TenantNetns> {
    let mut netns =
        TenantNetns { mac: nic.mac?.0, nic: Some(name.as_str().into()), ..TenantNetns::default() };
    for ip in &nic.ip_configurations {
        let (address, subnet) = (ip.address?, network.subnet(&ip.subnet.id)?);
        netns.addresses.insert(IpNet::new(address, subnet.prefix.prefix_len()).ok()?);
        let all =
            if address.is_ipv4() { IpNet::V4(Ipv4Net::default()) } else { IpNet::V6(Ipv6Net::default()) };
        let path =
            kernel::Path::By { link: INSIDE.into(), next_hop: Some(subnet.router()), is_learned: false };
        netns.routes.entry((all, 1)).or_insert(path);
    }
    Some(netns)
}

impl InstancePlan {
    /// Plans the instance that has this NIC. It is `None` for any other NIC, and while a resource that it needs is missing.
    pub fn new(reference: &ResourceRef, goal: &Goal) -> Option<Self> {
        let (document, nic) = (goal.document(reference)?, goal.get::<Nic>(reference)?);
        let owner = nic.options().application_gateway.as_ref()?;
        let application = goal.get::<ApplicationGateway>(owner)?;
        let mut plan = Self {
            owner: owner.clone(),
            name: port_name(reference),
            // The `instanceId` is short enough for an interface's alias, which the NIC's name need not be.
            netns: netns_of(document.instance_id.as_ref()?, nic, goal.get(nic.network()?)?)?,
            proxy: Arc::default(),
            pools: BTreeMap::new(),
            nics: BTreeMap::new(),
            gaps: BTreeSet::new(),
        };
        let mut proxy = Proxy {
            error_pages: application.error_pages.clone(),
            has_http2: application.has_http2,
            has_access_log: application.has_access_log,
            ..Proxy::default()
        };
        application.rules.iter().for_each(|rule| plan.add_rule(&mut proxy, rule, application, goal));
        Some(Self { proxy: Arc::new(proxy), ..plan })
    }

    fn has_family_of(&self, address: IpAddr) -> bool {
        self.netns.addresses.iter().any(|own| own.addr().is_ipv4() == address.is_ipv4())
    }

    fn add_rule(&mut self, proxy: &mut Proxy, rule: &Rule, application: &ApplicationGateway, goal: &Goal) {
        let listener = &rule.listener;
        let frontend = application.frontends.iter().find(|it| it.id == listener.frontend);
        let Some(vip) = frontend.and_then(|it| goal.vip_of(it)).map(|vip| vip.address) else {
            self.gaps.insert(format!("its front end {:?} has no address", listener.frontend.as_str()));
            return;
        };
        if !self.has_family_of(vip) {
            self.gaps.insert(format!(
                "{vip} is not served: no subnet of its gatewayIPConfigurations is of that family"
            ));
            return;
        }
        self.netns.on_loopback.insert(vip.into());
        let mut action = |route: &Route| match route {
            Route::Forward { pool, settings } => {
                Action::Forward(self.add_pool(proxy, (pool, settings), application, goal))
            }
            Route::Redirect { status, to } => Action::Redirect {
                status: *status,
                uses_tls: to.protocol.uses_tls(),
                // The client keeps the name that it has used, unless the target has just one.
                host: to.names.first().filter(|name| to.names.len() == 1 && !name.starts_with('*')).cloned(),
                port: to.port,
            },
        };
        let paths = rule.paths.iter().map(|(path, route)| {
            (
                if path.is_prefix { Path::Prefix(path.text.clone()) } else { Path::Exact(path.text.clone()) },
                action(route),
            )
        });
        let paths = paths.collect();
        let certificate = listener.certificate.as_ref().map(pem);
        let site = Site { names: listener.names.clone(), certificate, paths, default: action(&rule.default) };
        let frontend = proxy.frontends.entry(SocketAddr::new(vip, listener.port)).or_default();
        frontend.is_http = listener.protocol.is_http();
        frontend.sites.push(site);
    }

    /// Adds the members of a pool as these settings reach them, unless the proxy has that already. Gives its key.
    fn add_pool(
        &mut self,
        proxy: &mut Proxy,
        (id, settings): (&Id, &BackendSettings),
        application: &ApplicationGateway,
        goal: &Goal,
    ) -> u64 {
        let is_http = settings.protocol.is_http();
        let key = self.owner.fingerprint(&[
            &id.folded(),
            &settings.id.folded(),
            if is_http { "http" } else { "tcp" },
        ]);
        if self.pools.insert(key, id.clone()).is_some() {
            return key;
        }
        let pool = application.pools.iter().find(|pool| pool.id == *id);
        let mut members =
            Vec::from_iter(pool.into_iter().flat_map(|pool| goal.application_members(&self.owner, pool)));
        // Its VIPs are its own addresses, so it would connect to itself without end.
        let is_vip = |address: IpAddr| {
            application.frontends.iter().filter_map(|it| goal.vip_of(it)).any(|vip| vip.address == address)
        };
        for (address, _) in
            members.extract_if(.., |(address, member)| member.nic.is_none() && is_vip(*address))
        {
            self.gaps.insert(format!("the back end {address} is left out: it is one of its own VIPs"));
        }
        let unreachable =
            Vec::from_iter(members.extract_if(.., |(address, _)| !self.has_family_of(*address)));
        // A NIC that is a member in both families is served in the one that the instance has.
        for (address, _) in unreachable
            .iter()
            .filter(|(_, it)| it.nic.is_none() || members.iter().all(|(_, own)| own.nic != it.nic))
        {
            self.gaps.insert(format!("the back end {address} is left out: no subnet of its gatewayIPConfigurations is of that family"));
        }
        self.nics
            .extend(members.iter().filter_map(|(address, member)| Some((*address, member.nic.clone()?))));
        let pool = Pool {
            is_http,
            servers: members
                .iter()
                .map(|(address, member)| (SocketAddr::new(*address, settings.port), member.weight))
                .collect(),
            timeout: settings.timeout,
            host: settings.host.clone(),
            tls: settings.protocol.uses_tls().then(|| settings.roots.iter().flatten().map(pem).collect()),
            cookie: settings.cookie.clone(),
            check: check_of(settings),
        };
        proxy.pools.insert(key, pool);
        key
    }
}
