//! `southd rules` prints the effective rules of a NIC.

use std::io::{self, Write};
use std::path::Path;

use southd_daemon::Output;
use southd_plan::effective_rules::EffectiveRule;
use southd_protocol::Id;
use southd_protocol::text::OneLine;

use super::table::table;
use crate::control::messages::Question;
use crate::{Error, control};

pub async fn show(run_dir: &Path, nic: Id, output: Output) -> Result<(), Error> {
    let rules: Vec<EffectiveRule> = control::ask(run_dir, Question::Rules { nic }).await?;
    Ok(output.print(&rules, |out| print(out, &rules))?)
}

fn print(out: &mut impl Write, rules: &[EffectiveRule]) -> io::Result<()> {
    if rules.is_empty() {
        return writeln!(out, "no ACL filters it, so all is allowed");
    }
    let rows = rules.iter().map(|it| {
        let icmp: String =
            it.icmp_type.iter().chain(&it.icmp_code).map(|number| format!("/{number}")).collect();
        let cells = [
            it.direction.clone(),
            format!("{} {}", it.layer, it.from.join(",")),
            format!("{}/{}", it.acl.id.as_str(), it.rule.as_deref().unwrap_or("(default)")),
            it.priority.map_or("-".into(), |priority| priority.to_string()),
            it.action.clone(),
            format!("{}{icmp}", it.protocol),
            it.sources.join(","),
            it.source_ports.join(","),
            it.destinations.join(","),
            it.destination_ports.join(","),
        ];
        cells.map(|cell| OneLine(&cell).to_string())
    });
    let heads = [
        "DIRECTION",
        "LAYER",
        "RULE",
        "PRIORITY",
        "ACTION",
        "PROTOCOL",
        "SOURCE",
        "PORTS",
        "DESTINATION",
        "PORTS",
    ];
    table(out, heads, rows)
}
