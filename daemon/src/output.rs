//! What a command prints: JSON for programs, or text for people.

use std::io::{self, BufWriter, StdoutLock, Write};
use std::path::PathBuf;

use serde::Serialize;

/// Buffered standard output.
pub type Out<'a> = BufWriter<StdoutLock<'a>>;

// The `--json` flag. A doc comment here would replace the command's own in `--help`.
#[derive(Clone, Copy, clap::Args)]
pub struct Output {
    /// Print JSON
    #[arg(long, global = true, display_order = 100)]
    pub json: bool,
}

impl Output {
    /// Prints `value` as JSON if `--json` is given, and otherwise calls `text`.
    pub fn print(
        self,
        value: &impl Serialize,
        text: impl FnOnce(&mut Out<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut out = BufWriter::new(io::stdout().lock());
        match self.json {
            true => serde_json::to_writer_pretty(&mut out, value)
                .map_err(io::Error::from)
                .and_then(|()| writeln!(out)),
            false => text(&mut out),
        }?;
        out.flush()
    }

    /// Prints `value` if `--json` is given, and otherwise nothing.
    pub fn print_json(self, value: &impl Serialize) -> io::Result<()> {
        self.print(value, |_| Ok(()))
    }
}

/// The flags of the command that writes a binary's man pages and shell completions.
#[derive(clap::Args)]
pub struct Manual {
    /// Gets man8/, bash/, fish/ and zsh/
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

impl Manual {
    pub fn write(&self, command: clap::Command, output: Output) -> io::Result<()> {
        use clap_complete::Shell::{Bash, Fish, Zsh};
        let made = |name: &str| {
            let path = self.directory.join(name);
            let failed =
                |error: io::Error| io::Error::new(error.kind(), format!("cannot create {path:?}: {error}"));
            std::fs::create_dir_all(&path).map_err(failed).map(|()| path)
        };
        let mut command = command.disable_help_subcommand(true);
        command.build();
        let (name, mut files, mut pending) =
            (command.get_name().to_owned(), Vec::new(), vec![command.clone()]);
        while let Some(next) = pending.pop() {
            pending.extend(next.get_subcommands().cloned());
            let page = clap_mangen::Man::new(next)
                .section("8")
                .source(concat!("southd ", env!("CARGO_PKG_VERSION")));
            files.push(page.generate_to(made("man8")?)?);
        }
        for shell in [Bash, Fish, Zsh] {
            files.push(clap_complete::generate_to(shell, &mut command, &name, made(&shell.to_string())?)?);
        }
        output.print_json(&serde_json::json!({"files": files}))
    }
}
