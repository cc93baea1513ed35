//! `knee link`.

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
use clap::Args;

use super::args::{LinkOutputArgs, warn_of};
use super::line_flags::LineFlags;
use super::output::{note, print};
use super::run_args::RunArgs;
use super::supervisor::supervise;
use crate::config::{self, Compiler};
use crate::drivers::testbed::link::{self, LinkCommands};
use crate::sys::process::Exit;

#[derive(Args)]
pub struct Link {
    /// A shell command to run at the far end
    ///
    /// With none, the far end is this machine, and all that it reaches.
    #[arg(long, value_name = "COMMAND")]
    server: Option<String>,
    /// Wait until the server listens on this port
    #[arg(long, value_name = "PORT", requires = "server")]
    wait_port: Option<u16>,
    /// Relay nothing, so that the command reaches only KNEE_PEER
    #[arg(long)]
    no_outside: bool,
    /// Without root, give the command no capabilities, as bwrap needs. Then it cannot use `ip` to change its network
    #[arg(long)]
    drop_caps: bool,
    #[command(flatten)]
    output: LinkOutputArgs,
    /// What to run behind the link. It finds the far end in KNEE_PEER [default: a shell]
    #[arg(trailing_var_arg = true)]
    command: Vec<OsString>,
    #[command(flatten)]
    line: LineFlags,
    #[command(flatten)]
    run: RunArgs,
}

impl Link {
    pub fn execute(self) -> Result<ExitCode> {
        let mut document = self.line.document(&[])?;
        self.run.set_seed(&mut document)?;
        let plain = config::link::LinkLayout::plain(&document);
        let warnings = plain.check(&document)?.warnings;
        if self.output.print_config {
            return print(plain.to_config(&document)?.trim_end()).map(|()| ExitCode::SUCCESS);
        }
        self.run.check_files(&document)?;
        warn_of(&warnings);
        if self.command.is_empty() {
            note(
                "knee: this shell is behind the link, and the far end is $KNEE_PEER; exit to end it\n",
            );
        }
        let commands = LinkCommands {
            client: &self.command,
            server: self.server.as_deref(),
            wait_port: self.wait_port,
            is_relayed: !self.no_outside,
            drops_capabilities: self.drop_caps,
        };
        let options = self.run.testbed();
        let (stop, recorder) =
            supervise(options.role, |this| link::run(&document, &commands, &options, this))?;
        if let Some(recorder) = recorder {
            let words: Vec<_> = self.command.iter().map(|word| word.to_string_lossy()).collect();
            let title = if words.is_empty() { "knee link".into() } else { words.join(" ") };
            self.run.finish(recorder, &title, self.output.quiet, stop.exit() != Exit::SUCCESS)?;
        }
        Ok(stop.exit().imitate())
    }
}
