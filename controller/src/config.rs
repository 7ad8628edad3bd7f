//! The configuration file of `run --config`. Each key stands for a flag, and a flag on the command line wins.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::parser::ValueSource;
use clap::{ArgMatches, Command};
use southd_daemon::read_config;
use southd_protocol::text::quoted;
use toml::{Table, Value};

/// The flags that cannot be keys. `restored` would give the store a new identity at every start.
const ONLY_FLAGS: [&str; 3] = ["restored", "config", "help"];

/// The process's arguments, and after them those from the file.
pub fn arguments(mut command: Command) -> Result<Vec<OsString>, String> {
    let mut arguments: Vec<_> = std::env::args_os().collect();
    let matches = command.clone().ignore_errors(true).try_get_matches_from(&arguments).ok();
    command.build();
    let run =
        matches.as_ref().and_then(|it| it.subcommand_matches("run")).zip(command.find_subcommand("run"));
    if let Some((given, run)) = run
        && let Some(path) = given.get_one::<PathBuf>("config")
    {
        let table = read_config(path, |_| true).map_err(|error| error.to_string())?;
        let flags = flags(table, run, given).map_err(|why| format!("{path:?}: {why}"))?;
        arguments.extend(flags.into_iter().map(Into::into));
    }
    Ok(arguments)
}

fn flags(table: Table, run: &Command, given: &ArgMatches) -> Result<Vec<String>, String> {
    let mut flags = Vec::new();
    for (key, value) in table {
        let name = key.replace('_', "-");
        let flag = run
            .get_arguments()
            .find(|flag| flag.get_long() == Some(&name) && !ONLY_FLAGS.contains(&name.as_str()));
        let flag = flag.ok_or_else(|| {
            format!("{} is no key; `southd-controller run --help` lists them", quoted(&key))
        })?;
        if given.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine) {
            continue;
        }
        for value in value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice) {
            match (value, flag.get_action().takes_values()) {
                (Value::String(text), true) => flags.push(format!("--{name}={text}")),
                (Value::Boolean(is_set), false) => flags.extend(is_set.then(|| format!("--{name}"))),
                (_, true) => return Err(format!("{name} must be text in quotes")),
                (_, false) => return Err(format!("{name} must be true or false")),
            }
        }
    }
    Ok(flags)
}
