//! Answers a DNS query from one network's zone, or says that another server must.

use hickory_proto::op::{Edns, Message, MessageType, OpCode, Query, ResponseCode};
use hickory_proto::rr::rdata::PTR;
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType};
use ipnet::IpNet;
use southd_tables::dns::Zone;

/// The TTL of the zone's records.
const SECONDS: u32 = 10;
/// The largest UDP answer. It fits the minimum IPv6 MTU.
const LARGEST_DATAGRAM: u16 = 1232;

pub(crate) enum Outcome {
    Answer(Vec<u8>),
    /// Forward `query`, which has only the question. Answer with `failure` if no server replies.
    Forward {
        query: Message,
        failure: Vec<u8>,
    },
}

/// Decides what to do with a query, or returns `None` if it is not one. A UDP answer is truncated to the size
/// that the client accepts.
pub(crate) fn answer_or_forward(zone: &Zone, bytes: &[u8], is_datagram: bool) -> Option<Outcome> {
    let request =
        Message::from_vec(bytes).ok().filter(|it| it.metadata.message_type == MessageType::Query)?;
    let mut response = Message::response(request.metadata.id, request.metadata.op_code);
    response.metadata.recursion_desired = request.metadata.recursion_desired;
    response.metadata.recursion_available = true;
    response.queries.extend(request.queries.first().cloned());
    let size = request.max_payload().min(LARGEST_DATAGRAM);
    response.edns = request.edns.as_ref().map(|asked| {
        let mut edns = Edns::new();
        edns.set_max_payload(size).set_dnssec_ok(asked.flags().dnssec_ok);
        edns
    });
    response.metadata.response_code = match &request.queries[..] {
        // Updates and zone transfers are never forwarded: the upstream server would see this host as the
        // client, and might allow them.
        _ if request.metadata.op_code != OpCode::Query => ResponseCode::NotImp,
        [query] if query.query_class() != DNSClass::IN => ResponseCode::Refused,
        [query] if matches!(query.query_type(), RecordType::AXFR | RecordType::IXFR) => ResponseCode::Refused,
        [query] => match look_up(zone, query) {
            Some((code, found)) => {
                response.metadata.authoritative = true;
                response.add_answers(
                    found.into_iter().map(|data| Record::from_rdata(query.name().clone(), SECONDS, data)),
                );
                code
            }
            None => {
                let mut forwarded = Message::new(fastrand::u16(..), MessageType::Query, OpCode::Query);
                forwarded.metadata.recursion_desired = true;
                forwarded.metadata.checking_disabled = request.metadata.checking_disabled;
                (forwarded.queries, forwarded.edns) = (response.queries.clone(), response.edns.clone());
                response.metadata.response_code = ResponseCode::ServFail;
                return Some(Outcome::Forward { query: forwarded, failure: response.to_vec().ok()? });
            }
        },
        _ => ResponseCode::FormErr,
    };
    let whole = response.to_vec().ok()?;
    Some(Outcome::Answer(if is_datagram && whole.len() > size.into() {
        response.truncate().to_vec().ok()?
    } else {
        whole
    }))
}

/// Looks up a name. Returns `None` if it is outside this zone.
fn look_up(zone: &Zone, query: &Query) -> Option<(ResponseCode, Vec<RData>)> {
    let name = query.name().to_lowercase();
    let found = match name.parse_arpa_name() {
        Ok(prefix) if zone.address_space.iter().any(|space| space.contains(&prefix)) => {
            of_address(zone, prefix)
        }
        _ => {
            let mut labels = name.iter().rev();
            zone.domain
                .as_ref()?
                .rsplit('.')
                .all(|own| labels.next() == Some(own.as_bytes()))
                .then_some(())?;
            match (labels.next(), labels.next()) {
                (None, _) => Some(Vec::new()),
                (Some(label), None) => of_label(zone, label),
                _ => None,
            }
        }
    };
    let Some(mut found) = found else { return Some((ResponseCode::NXDomain, Vec::new())) };
    found.retain(|data| [data.record_type(), RecordType::ANY].contains(&query.query_type()));
    Some((ResponseCode::NoError, found))
}

fn of_label(zone: &Zone, label: &[u8]) -> Option<Vec<RData>> {
    Some(
        zone.addresses_of(str::from_utf8(label).ok()?)?.iter().map(|address| RData::from(*address)).collect(),
    )
}

fn of_address(zone: &Zone, prefix: IpNet) -> Option<Vec<RData>> {
    // A partial reverse name has names below it, so it exists, with no records.
    if prefix.prefix_len() < prefix.max_prefix_len() {
        return Some(Vec::new());
    }
    let labels = [zone.label_of(prefix.addr())?].into_iter().chain(zone.domain.as_ref()?.split('.'));
    Some(vec![RData::PTR(PTR(Name::from_labels(labels.map(str::as_bytes)).ok()?))])
}
