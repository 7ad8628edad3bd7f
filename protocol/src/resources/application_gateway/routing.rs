//! An application gateway's rules, which say where each listener's requests go.

use std::collections::HashSet;
use std::sync::Arc;

use super::backends::{AllSettings, BackendSettings, HTTP_SETTINGS, Pool, TCP_SETTINGS};
use super::listeners::{HTTP_LISTENERS, Listener, Listeners, TCP_LISTENERS};
use super::siblings::{Siblings, among};
use crate::fields::{Fields, Scalar, word};
use crate::resources::balancer_lists::POOLS;
use crate::resources::probe::{PATH_BYTES, request_target};
use crate::{Code, Id, limits};

const REDIRECTS: &str = "redirectConfigurations";
const HTTP_RULES: &str = "requestRoutingRules";

/// What is done with a request or a connection.
#[derive(Clone, Debug)]
pub enum Route {
    Forward {
        pool: Id,
        settings: Arc<BackendSettings>,
    },
    /// The client is sent to the same path on another listener, with this HTTP status.
    Redirect {
        status: u16,
        to: Arc<Listener>,
    },
}

#[derive(Clone, Debug)]
pub struct PathPattern {
    /// The path, percent-encoded.
    pub text: String,
    /// Whether it also matches every path that begins with it.
    pub is_prefix: bool,
}

impl Scalar for PathPattern {
    fn parse(text: &str) -> Result<Self, String> {
        let stem = text.strip_suffix('*');
        match stem.unwrap_or(text) {
            path if path.len() > PATH_BYTES => Err(format!("is longer than the limit of {PATH_BYTES} bytes")),
            path if !path.starts_with('/') || path.contains(['*', '?']) => {
                Err("must begin with a slash, and have no query and no * but at its end".into())
            }
            path => Ok(Self { text: request_target(path), is_prefix: stem.is_some() }),
        }
    }
}

type Paths = Arc<[(PathPattern, Route)]>;

#[derive(Debug)]
#[non_exhaustive]
pub struct Rule {
    pub listener: Arc<Listener>,
    /// The routes for some paths. The first that matches is taken.
    pub paths: Paths,
    pub default: Route,
}

struct RedirectStatus(u16);

impl Scalar for RedirectStatus {
    fn parse(text: &str) -> Result<Self, String> {
        word(text, &[("Permanent", 301), ("Found", 302), ("SeeOther", 303), ("Temporary", 307)]).map(Self)
    }
}

/// The children that a route can name.
struct Targets<'a> {
    siblings: &'a Siblings,
    pools: &'a [Pool],
    settings: &'a AllSettings,
    redirects: Vec<(Id, Route)>,
}

impl Targets<'_> {
    fn pool(&self, fields: &mut Fields<'_>, name: &'static str) -> Option<Id> {
        let exists = |id: &Id| self.pools.iter().any(|pool| pool.id == *id).then(|| id.clone());
        self.siblings.required(fields, (name, POOLS), exists)
    }

    /// Reads the route of HTTP requests, from properties with these names.
    fn route(&self, fields: &mut Fields<'_>, [pool, settings, redirect]: [&'static str; 3]) -> Option<Route> {
        if fields.has_content(redirect) {
            for name in
                [pool, settings].into_iter().filter(|name| fields.has_content(name)).collect::<Vec<_>>()
            {
                fields.error(Code::InvalidParameterValue, name, format!("cannot be given with {redirect}"));
            }
            return self.siblings.required(fields, (redirect, REDIRECTS), among(&self.redirects));
        }
        let pool = self.pool(fields, pool);
        let settings = self.siblings.required(fields, (settings, HTTP_SETTINGS), among(&self.settings.http));
        Some(Route::Forward { pool: pool?, settings: settings? })
    }

    fn plain_route(&self, fields: &mut Fields<'_>) -> Option<Route> {
        fields.refuse_unsupported(&["firewallPolicy", "rewriteRuleSet"]);
        self.route(fields, ["backendAddressPool", "backendHttpSettings", "redirectConfiguration"])
    }

    fn path_map(&self, fields: &mut Fields<'_>) -> Option<(Paths, Route)> {
        let rules = fields.children("pathRules", limits::APPLICATION_CHILDREN, |_, fields| {
            fields.require_content("paths", Code::InvalidParameterValue);
            let paths: Vec<PathPattern> =
                fields.list("paths", limits::APPLICATION_CHILDREN, Code::InvalidParameterValue);
            let route = self.plain_route(fields)?;
            Some(paths.into_iter().map(move |path| (path, route.clone())))
        });
        let names =
            ["defaultBackendAddressPool", "defaultBackendHttpSettings", "defaultRedirectConfiguration"];
        Some((rules.into_iter().flatten().collect(), self.route(fields, names)?))
    }
}

pub(super) fn read(
    siblings: &Siblings,
    listeners: &Listeners,
    (pools, settings): (&[Pool], &AllSettings),
    fields: &mut Fields<'_>,
) -> Vec<Rule> {
    let most = limits::APPLICATION_CHILDREN;
    let redirects = fields.children(REDIRECTS, most, |id, fields| {
        let status =
            fields.optional("redirectType", Code::InvalidParameterValue).map_or(301, |RedirectStatus(it)| it);
        let to = siblings.required(fields, ("targetListener", HTTP_LISTENERS), among(&listeners.http))?;
        Some((id, Route::Redirect { status, to }))
    });
    let targets = Targets { siblings, pools, settings, redirects };
    let maps = fields.children("urlPathMaps", most, |id, fields| Some((id, targets.path_map(fields)?)));
    let mut taken = HashSet::new();
    let mut listener = |fields: &mut Fields<'_>, names: (&'static str, _), all| {
        fields.keep(&["priority", "ruleType"]);
        let listener: Arc<Listener> = siblings.required(fields, names, among(all))?;
        if !taken.insert(Arc::as_ptr(&listener)) {
            fields.error(Code::InvalidResourceReference, names.0, "already has another rule");
        }
        Some(listener)
    };
    let mut rules = fields.children(HTTP_RULES, most, |_, fields| {
        let listener = listener(fields, ("httpListener", HTTP_LISTENERS), &listeners.http);
        let map = siblings.optional(fields, ("urlPathMap", "urlPathMaps"), among(&maps));
        let (paths, default) = match fields.has_content("urlPathMap") {
            true => map?,
            false => (Paths::default(), targets.plain_route(fields)?),
        };
        let listener = listener?;
        let is_loop =
            |route: &Route| matches!(route, Route::Redirect { to, .. } if Arc::ptr_eq(to, &listener));
        if paths.iter().map(|(_, route)| route).chain([&default]).any(is_loop) {
            fields.error(Code::InvalidResourceReference, "httpListener", "is redirected to itself");
        }
        Some(Rule { listener, paths, default })
    });
    rules.extend(fields.children("routingRules", most, |_, fields| {
        let listener = listener(fields, ("listener", TCP_LISTENERS), &listeners.tcp);
        let pool = targets.pool(fields, "backendAddressPool");
        let settings = siblings.required(fields, ("backendSettings", TCP_SETTINGS), among(&settings.tcp));
        let default = Route::Forward { pool: pool?, settings: settings? };
        Some(Rule { listener: listener?, paths: Paths::default(), default })
    }));
    if rules.iter().map(|rule| rule.paths.len()).sum::<usize>() > limits::APPLICATION_PATHS {
        let message = format!("have more than the limit of {} paths together", limits::APPLICATION_PATHS);
        fields.error(Code::InvalidParameterValue, HTTP_RULES, message);
    }
    rules
}
