//! `knee link`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Args;

use super::args::{LinkOutputArgs, warn_of};
use super::earlier;
use super::line_flags::LineFlags;
use super::output::{note, print};
use super::run_args::RunArgs;
use super::supervisor::supervise;
use crate::config::forward::{PROXY, PUBLISH};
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
    ///
    /// knee gives up after a minute.
    #[arg(long, value_name = "PORT", requires = "server")]
    wait_port: Option<u16>,
    /// Listen on PORT here, and lead across the line to HOST:PORT. With no command, it runs until it is stopped
    ///
    /// It takes TCP and UDP, on both loopback addresses unless one is given. Port 0 is any free one.
    #[arg(long, value_name = "[ADDRESS:]PORT:HOST:PORT", conflicts_with = "no_outside")]
    proxy: Vec<String>,
    /// Listen on the first PORT here, and lead across the line to the command's server on the second
    #[arg(long, value_name = "[ADDRESS:]PORT:PORT", conflicts_with = "no_outside")]
    publish: Vec<String>,
    /// A TCP port on localhost that the command both serves and uses, to be reached across the line
    #[arg(long, value_name = "PORT", value_delimiter = ',', conflicts_with = "no_outside")]
    own_port: Vec<u16>,
    /// Relay nothing, so that the command reaches only KNEE_PEER
    #[arg(long)]
    no_outside: bool,
    /// Without root, give the command no capabilities, as bwrap needs. Then it cannot use `ip` to change its network
    #[arg(long)]
    drop_caps: bool,
    /// Make the link of an earlier result, with its seed, and say what differs here
    #[arg(long, value_name = "RESULT")]
    again: Option<PathBuf>,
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
    pub fn execute(mut self) -> Result<ExitCode> {
        let mut document = match &self.again {
            Some(path) => {
                self.run.earlier = earlier::read(path)?;
                let first = self
                    .run
                    .earlier
                    .first()
                    .context("--again takes a result: JSON, a recording or a page")?;
                self.line.over(earlier::document_of(first, path))?
            }
            None => self.line.document(&[])?,
        };
        self.run.set_seed(&mut document)?;
        for (kind, texts) in [(PROXY, &self.proxy), (PUBLISH, &self.publish)] {
            for (text, number) in texts.iter().zip(1..) {
                document.set_by_flag(
                    &format!("--{kind}"),
                    &format!("{kind}.{number}"),
                    text.as_str().into(),
                )?;
            }
        }
        let plain = config::link::LinkLayout::plain(&document);
        let warnings = plain.check(&document)?.warnings;
        if self.output.print_config {
            return print(plain.to_config(&document)?.trim_end()).map(|()| ExitCode::SUCCESS);
        }
        self.run.check_files(&document)?;
        warn_of(&warnings);
        let has_client = !self.command.is_empty() || self.proxy.is_empty();
        if has_client && self.command.is_empty() {
            note(
                "knee: this shell is behind the link, and the far end is $KNEE_PEER; exit to end it\n",
            );
        }
        let commands = LinkCommands {
            client: has_client.then_some(&self.command),
            own_ports: &self.own_port,
            announce: &|key, port| note(format_args!("knee: {key} listens on port {port}\n")),
            server: self.server.as_deref(),
            wait_port: self.wait_port,
            is_relayed: !self.no_outside,
            drops_capabilities: self.drop_caps,
        };
        let options = self.run.testbed();
        let (stop, recorder) =
            supervise(options.role, |this| link::run(&document, &commands, &options, this))?;
        let exit = if has_client { stop.exit() } else { Exit::SUCCESS };
        if let Some(recorder) = recorder {
            let words: Vec<_> = self.command.iter().map(|word| word.to_string_lossy()).collect();
            let title = if words.is_empty() { "knee link".into() } else { words.join(" ") };
            self.run.finish(recorder, &title, self.output.quiet, exit != Exit::SUCCESS)?;
        }
        Ok(exit.imitate())
    }
}
